"""The strongest power of a stretch of windows, which is all that a timeline draws of them."""

from collections.abc import Iterable, Sequence

import msgspec

from streamrm.estimation.model.patterns import WIDE
from streamrm.radiomap.judgement import PassJudgement
from streamrm.radiomap.period import Period
from streamrm.radiomap.update import Update


class Peaks(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The highest powers in a span of time, of one window or of many joined."""

    start_ns: int
    end_ns: int
    peak_dbm: float | None  # of any source or hotspot
    watch_dbm: dict[str, float]  # the total, at the watch points that had any
    blind_ns: int = 0  # of the stretch, with no update or no estimate: no power then is no sign of quiet

    @property
    def period(self) -> Period:
        """The span, its blind parts included."""
        return Period(self.start_ns, self.end_ns)

    @property
    def estimated_ns(self) -> int:
        """For how much of the span there was an estimate."""
        return self.end_ns - self.start_ns - self.blind_ns

    @classmethod
    def of(cls, update: Update) -> "Peaks":
        """Of one window, which is wholly blind if it has no coverage."""
        peaks_dbm: list[float | None]
        # A wide beam peaks under its satellite, far from any antenna, so its pass's samples stand in for it.
        if on_air := {beam.track for beam in update.beams if beam.pattern == WIDE}:
            peaks_dbm = [PassJudgement.of(each).peak_dbm for each in update.passes if each.track in on_air]
        else:
            peaks_dbm = [beam.peak_dbm for beam in update.beams]
            peaks_dbm += [each.peak_dbm for each in update.transmitters]
            peaks_dbm += [hotspot.peak_dbm for hotspot in update.hotspots if hotspot.state == "active"]
        start_ns, end_ns = update.period
        return cls(
            start_ns,
            end_ns,
            _highest(peaks_dbm),
            {name: dbm for name, dbm in update.watch_total.items() if dbm is not None},
            end_ns - start_ns if update.coverage is None else 0,
        )


def _highest(powers_dbm: Iterable[float | None]) -> float | None:
    return max((dbm for dbm in powers_dbm if dbm is not None), default=None)


def joined(stretches: Sequence[Peaks]) -> Peaks:
    """Of at least one, in order of time."""
    watch_dbm: dict[str, float] = {}
    for each in stretches:
        for name, dbm in each.watch_dbm.items():
            if name not in watch_dbm or dbm > watch_dbm[name]:
                watch_dbm[name] = dbm
    peak_dbm = _highest(each.peak_dbm for each in stretches)
    start_ns, end_ns = stretches[0].start_ns, stretches[-1].end_ns
    blind_ns = end_ns - start_ns - sum(each.estimated_ns for each in stretches)
    return Peaks(start_ns, end_ns, peak_dbm, watch_dbm, blind_ns)


def estimated_ns(updates: Iterable[Update], period: Period) -> int:
    """For how much of the period these updates have an estimate."""
    return sum(period.within(each.period).length_ns for each in updates if each.coverage is not None)
