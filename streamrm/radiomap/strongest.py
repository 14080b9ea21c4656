"""One number for a window, for the trace behind the page's timeline."""

from streamrm.estimation.findings import Pass
from streamrm.estimation.model.patterns import WIDE
from streamrm.radiomap.update import Update
from streamrm.times import NS_PER_S, from_rfc3339


def is_wide(update: Update) -> bool:
    """Whether it shows a `wide` feed's pass."""
    return bool(update.passes) or any(beam.pattern == WIDE for beam in update.beams)


def _heard_dbm(satellite_pass: Pass, since_ns: int) -> list[float]:
    samples = satellite_pass.samples
    since_s = (since_ns - from_rfc3339(satellite_pass.start)) / NS_PER_S
    readings = zip(samples.time_s, samples.rss_dbm, strict=True)
    return [rss_dbm for time_s, rss_dbm in readings if time_s >= since_s and rss_dbm is not None]


def strongest_dbm(update: Update) -> float | None:
    """The peak of the strongest source or hotspot, if there is one.

    A wide beam peaks under its satellite, far from any antenna, so there it is the strongest reading instead.
    """
    if is_wide(update):
        start_ns = from_rfc3339(update.window_start)
        return max((dbm for each in update.passes for dbm in _heard_dbm(each, start_ns)), default=None)
    peaks_dbm = [beam.peak_dbm for beam in update.beams] + [each.peak_dbm for each in update.transmitters]
    peaks_dbm += [hotspot.peak_dbm for hotspot in update.hotspots if hotspot.state == "active"]
    return max(peaks_dbm, default=None)
