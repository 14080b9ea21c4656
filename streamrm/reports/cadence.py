"""Whether a feed's windows are long enough for how often its stations report."""

from statistics import median

from streamrm.config.feed import FeedConfig
from streamrm.limits import MAX_STATIONS
from streamrm.times import NS_PER_S

_FEWEST_GAPS = 5  # between a station's reports, for their median to be trusted
_GAPS_JUDGED = 200  # after which the feed is taken to be fine
_TOO_RARE = 1.5  # in windows; a station that reports once a window skips none
_LONGEST_WINDOW_S = 600


class Cadence:
    """Beams are fitted to the stations of one window, so each station should report in every one."""

    def __init__(self, config: FeedConfig) -> None:
        self._config = config
        self._last_ns: dict[str, int] = {}
        self._gaps_ns: list[int] = []
        self._done = config.pattern == "wide"  # a pass gathers its reports over many windows

    def add(self, station: str, time_ns: int) -> str | None:
        """A warning, once, as soon as the feed's first reports show that the windows are too short."""
        if self._done:
            return None
        last_ns = self._last_ns.get(station)
        if last_ns is None or time_ns > last_ns:
            self._last_ns[station] = time_ns
            self._gaps_ns += [time_ns - last_ns] if last_ns else []
        self._done = len(self._gaps_ns) >= _GAPS_JUDGED or len(self._last_ns) > MAX_STATIONS
        if len(self._gaps_ns) < max(_FEWEST_GAPS, min(len(self._last_ns) // 2, _GAPS_JUDGED)):
            return None
        gap_s = float(f"{median(self._gaps_ns) / NS_PER_S:.2g}")
        if gap_s < _TOO_RARE * self._config.window_s:
            return None
        self._done = True
        advice = f"set window_s = {gap_s:g}"
        return (
            f"stations report about every {gap_s:g} s, so a window of {self._config.window_s:g} s holds few "
            f"of them: {advice if gap_s <= _LONGEST_WINDOW_S else 'have them report more often'}"
        )
