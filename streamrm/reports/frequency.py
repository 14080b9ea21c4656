"""A report's received frequency: from a field of its own, or from a receiver's tuning and its error."""

from collections.abc import Callable

from streamrm.config.inputs import InputConfig
from streamrm.reports.outcomes import Unusable
from streamrm.reports.units import HZ_PER, frequency_unit_in
from streamrm.reports.values import is_blank, read_number

FREQUENCY_RANGE_HZ = (1e6, 3e12)  # a smaller number is in other units, or an offset from the carrier
_USUAL = ("frequency_hz", "frequency_khz", "frequency_mhz", "frequency_ghz")
# The firmware's names, and then those of spreadsheets made from its packets.
_TINYGS_TUNED = (("frequency", "MHz"), ("freq_hz", "Hz"), ("frequency_mhz", "MHz"), ("freq_mhz", "MHz"))
_TINYGS_ERRORS = ("frequency_error", "freq_error_hz", "frequency_error_hz", "freq_error")

Fields = Callable[[str], object]  # a record's value for a name, or None


def read_frequency_hz(value: object, unit: str = "Hz") -> float | None:
    """None for what programs write when they found no line: nothing, zero or NaN."""
    if is_blank(value) or str(value).strip().lower() in ("nan", "na", "n/a", "null", "none"):
        return None
    number = read_number(value, "frequency", unit)
    return _checked_hz(number * HZ_PER[unit]) if number else None


def _checked_hz(frequency_hz: float) -> float:
    if not FREQUENCY_RANGE_HZ[0] <= frequency_hz <= FREQUENCY_RANGE_HZ[1]:
        raise Unusable(
            f"frequency {frequency_hz:g} Hz is outside 1 MHz to 3 THz: send the whole received frequency in "
            "Hz, or set input.frequency_unit",
            "out_of_range",
        )
    return round(frequency_hz, 3)


class FrequencyReader:
    """Knows which of a feed's fields hold the received frequency, and in which units."""

    def __init__(self, config: InputConfig) -> None:
        self._tinygs = config.format == "tinygs"
        self._error = config.fields.frequency_error_hz
        self._mapped = mapped = config.fields.frequency_hz or config.fields.frequency
        usual = _USUAL + ("fields.frequency_hz",) * (config.format == "telegraf")
        if self._tinygs:  # its other frequencies are the tuning
            usual = _USUAL[:1]
        # A field that `where` fixes is the channel, and no measurement.
        names = (mapped, _USUAL[0]) if mapped else (name for name in usual if name not in config.where)
        self._units = {name: frequency_unit_in(name) or "Hz" for name in names}
        if mapped and config.frequency_unit:
            self._units[mapped] = config.frequency_unit
        if "" in (config.fields.frequency_hz, config.fields.frequency):
            self._units, self._tinygs = {}, False
        # The fields that can give a frequency.
        self.names = (*self._units, *(name for name, _ in _TINYGS_TUNED if self._tinygs))

    def read_hz(self, fields: Fields) -> float | None:
        """None if the record has no frequency. Raises Unusable for one that cannot be right."""
        for name, unit in self._units.items():
            if (frequency_hz := read_frequency_hz(fields(name), unit)) is not None:
                if self._error and name == self._mapped:
                    return _less_error_hz(frequency_hz, fields(self._error))
                return frequency_hz
        return _tinygs_hz(fields) if self._tinygs else None


def _less_error_hz(tuned_hz: float, error: object) -> float | None:
    """A modem that does not measure its error, as in FSK, gives none or exactly zero."""
    error_hz = 0.0 if is_blank(error) else read_number(error, "the frequency error", "Hz")
    return _checked_hz(tuned_hz - error_hz) if error_hz else None


def _tinygs_hz(fields: Fields) -> float | None:
    tuned_hz = next(
        filter(None, (read_frequency_hz(fields(name), unit) for name, unit in _TINYGS_TUNED)), None
    )
    if tuned_hz is None:
        return None
    offset, doppler_hz = (
        0.0 if is_blank(fields(name)) else read_number(fields(name), name)
        for name in ("frequency_offset", "f_doppler")
    )
    offset_hz = offset * 1e6 if abs(offset) < 1 else offset  # older firmware sends it in MHz
    error = next(filter(None, map(fields, _TINYGS_ERRORS)), None)
    return _less_error_hz(tuned_hz + offset_hz + doppler_hz, error)
