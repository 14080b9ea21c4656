"""Measured recordings, where a folder of them lies beside the checkout. See docs/passes.md."""

from pathlib import Path

import pytest

from benchmarks.one_station.measured import score_recording

MEASURED = Path(__file__).parents[3] / "shared" / "measured"


@pytest.mark.skipif(not MEASURED.exists(), reason="../shared/measured is absent")
@pytest.mark.parametrize(
    ("recording", "least_named"),
    [("embers-2019-10-01", 4), ("mwa-2017-08", 6), ("tianqi-2025-10", 10), ("transporter3-2022-01", 2)],
)
def test_passes_are_named_and_none_surely_wrong(recording, least_named):
    outcome = score_recording(MEASURED / recording / "streamrm.toml")
    assert outcome.named() >= least_named
    assert (outcome.sure_wrong, outcome.beams_on_silent_feeds, outcome.failed_windows) == (0, 0, 0)
