"""A pass as a chart, a plot and lines on a terminal."""

import msgspec
import numpy as np
import pytest
from matplotlib.image import imread
from msgspec.structs import replace

from streamrm.cli.replay_summary import Summary
from streamrm.errors import InputError
from streamrm.estimation.findings import Alternative, Samples
from streamrm.pipeline.step import StepResult
from streamrm.radiomap.pass_chart import chart_of
from streamrm.radiomap.pass_plot import encode_pass_plot
from tests.support.alerts import START_NS, beam
from tests.support.passes import made_pass
from tests.support.site import Publisher


def dot_count(panel):
    return sum(map(len, panel.dots))


@pytest.mark.parametrize("changes", [{}, {"curves": (), "carrier_hz": None}])
def test_spurious_frequencies_do_not_flatten_the_chart_and_are_not_hidden(changes):
    frequency = chart_of(made_pass(**changes), 0.9).panels[1]
    assert 14 < np.ptp(frequency.limits) < 18  # kHz: the Doppler sweep
    assert (dot_count(frequency), len(frequency.off_scale)) == (56, 4)


def test_the_last_panel_parts_the_rivals():
    chart = chart_of(made_pass(), 0.9)
    difference = chart.panels[-1]
    assert difference.title == "Frequency less the curve of SAT-100, Hz" and difference.limits[1] < 1000
    assert {hz for _, hz in difference.curves[0][0]} == {0}
    right, rival, unlisted = chart.candidates
    assert [each.chance for each in chart.candidates] == ["85%", "11%", "4%"]
    assert right.misfit_hz == pytest.approx(67, abs=20)  # the median size of normal noise of 100 Hz
    assert min(rival.misfit_hz, unlisted.misfit_hz) > 3 * right.misfit_hz


def test_the_power_scale_is_that_of_the_readings():
    heard = made_pass()
    loud = replace(heard.curves[1], rss_dbm=(-47.0,) * 60)
    power = chart_of(replace(heard, curves=(heard.curves[0], loud)), 0.9).panels[0]
    assert power.limits[1] == pytest.approx(max(heard.samples.rss_dbm), abs=0.5) and not power.off_scale


def test_a_curve_breaks_under_the_horizon():
    heard = made_pass(frequency=False)
    curve = replace(heard.curves[0], rss_dbm=(None,) * 10 + (-75.0,) * 20 + (None,) * 5 + (-76.0,) * 25)
    (lines,) = chart_of(replace(heard, curves=(curve,)), 0.9).panels[0].curves
    assert [(line[0][0], line[-1][0]) for line in lines] == [(50, 145), (175, 295)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("heard", "titles"),
    [
        (made_pass(power=False), ["Frequency,", "Frequency"]),
        (made_pass(frequency=False), ["Power,", "Power"]),
        (made_pass(count=1), ["Power,", "Frequency,", "Frequency"]),
        (made_pass(norad_id=None, name="", probability=0.0, curves=()), ["Power,", "Frequency,"]),
        (made_pass(samples=Samples(station=(), time_s=(), rss_dbm=(), frequency_hz=()), curves=()), []),
    ],
)
def test_any_pass_can_be_drawn(heard, titles):
    chart = chart_of(heard, 0.9)
    assert [panel.title.split()[0] for panel in chart.panels] == titles
    assert all(panel.ticks and dot_count(panel) for panel in chart.panels)
    assert b"null" not in msgspec.json.encode(chart.panels)
    assert b"<svg" in encode_pass_plot(chart, r"$\frac$", "svg")


def test_of_many_stations_all_are_dots_and_the_most_heard_get_curves():
    chart = chart_of(made_pass(stations=[*map(str, range(30)), "busy", "busy"], count=96), 0.9)
    assert "busy" in chart.stations and len(chart.stations) + chart.other_stations == 31
    assert dot_count(chart.panels[0]) == 96 and len(chart.panels[0].curves[0]) == len(chart.stations) == 4


@pytest.mark.slow
def test_a_replay_tells_and_plots_each_pass_as_last_judged(tmp_path):
    ku = Publisher()
    summary = Summary("reports.csv", {"ku": ku.feed}, print, None)
    later = {"start_ns": START_NS + 60 * 10**9, "count": 4, "alternatives": ()}
    rival = (Alternative(9, 0.3, "SAT\x1b-9"),)
    ku.play(beam(pattern="wide", track="p1", norad_id=7), passes=(made_pass(norad_id=7, probability=0.95),))
    ku.play(passes=(made_pass(), made_pass(track="p/2", probability=0.1, unlisted_probability=0.9, **later)))
    ku.play(passes=(made_pass(track="p3", probability=0.4, **later | {"alternatives": rival}),))
    ku.play(passes=(made_pass(probability=0.6, **later | {"start_ns": START_NS + 900 * 10**9}),))  # p1 again
    for update in ku.updates:
        summary.add(StepResult(None, update, ()))
    assert "--plots" in summary.lines(0, 0.0)[4]
    summary.draw_passes(tmp_path / "new")
    assert [" ".join(line.split()) for line in summary.lines(0, 0.0)[3:]] == [
        "Satellites named with probability 0.9 or more: 0",
        f"Passes: 4 (plotted in {tmp_path / 'new'})",
        "ku 2026-06-20T12:00:00Z 4 min 55 s possibly SAT-100 (100) 85%; "
        "or SAT-7 (7) 11%, an unlisted satellite 4%",
        "ku 2026-06-20T12:01:00Z 0 min 15 s an unlisted satellite 90%; or SAT-100 (100) 10%",
        "ku 2026-06-20T12:01:00Z 0 min 15 s unidentified, perhaps SAT-100 (100) 40%; "
        r"or SAT\x1b-9 (9) 30%, an unlisted satellite 4%",
        "ku 2026-06-20T12:15:00Z 0 min 15 s possibly SAT-100 (100) 60%; or an unlisted satellite 4%",
    ]
    plots = sorted((tmp_path / "new").iterdir())
    assert [path.name for path in plots][:2] == [
        "ku-2026-06-20T120000Z-p1.png",
        "ku-2026-06-20T120100Z-p2.png",
    ]
    assert imread(plots[0]).shape[1] > 1000
    with pytest.raises(InputError, match="cannot be written"):
        summary.draw_passes(plots[0])
