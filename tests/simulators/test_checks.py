"""Each verdict of the fault run and the soak can fail."""

import dataclasses
from collections import Counter
from itertools import islice

import pytest
from msgspec.structs import replace

from simulators.checks import Check, exit_with_verdict, judge_outcomes
from simulators.faults import compare
from simulators.ledger import Answer, Ledger
from simulators.run import Sample
from simulators.skies import KINDS, ROUNDS, Skies
from simulators.soak_limits import (
    check_accuracy,
    check_archive,
    check_latency,
    check_memory,
    check_redis,
    check_skies,
)
from streamrm.radiomap.update import Update
from streamrm.reports.windows import Windower
from streamrm.simulation.scoring import Score
from streamrm.times import NS_PER_S
from tests.support.scenes import SMALL_SKY, make_scene


@pytest.mark.parametrize(
    "published, stations, faults",
    [([0, 1, 2], 5, []), ([0, 2], 5, ["no update"]), ([0, 1, 1, 2], 5, ["twice"]), ([0], 4, ["4 of 5"])],
)
def test_the_ledger_notices_a_gap_a_repeat_and_a_lost_report(published, stations, faults):
    scene = make_scene(duration_s=3, stations__count=5, watch_points=1, sky__shells=SMALL_SKY)
    ledger, windows = Ledger(scene.feed), list(scene)
    for window in windows:
        ledger.enter_truth(window.start_ns, window.truth)
        for report in window.reports:
            ledger.enter_report(report)
    ledger.enter_silence()
    for index in published:
        start = windows[index].truth.window_start
        header = {"feed": "ku", "status": "ok", "start": "warm", "bbox": (0, 0, 1, 1), "version": ""}
        ledger.enter_update(
            Update(window_start=start, window_end=start, stations=stations, watch={"P": None}, **header)
        )
    assert ledger.outcomes == {"accepted": 15}
    assert ledger.unanswered == 2 - published[-1]
    assert all(fault in mismatch for fault, mismatch in zip(faults, ledger.mismatches, strict=True))


def test_a_fast_clock_closes_the_ledgers_windows_as_early_as_the_services():
    scene = make_scene(duration_s=12, stations__count=9, watch_points=1, sky__shells=SMALL_SKY)
    ledger, service, closed, sound = Ledger(scene.feed), Windower(scene.feed), 0, 0
    for index, window in enumerate(scene):
        for report in window.reports:
            fast = report.station == "S003" and 4 <= index < 7
            sent = replace(report, time_ns=report.time_ns + fast * 3600 * NS_PER_S)
            ledger.enter_report(sent, counted=not fast)
            service.add(sent)
            closed, sound = closed + len(service.pop_closed()), sound + (not fast)
            assert ledger.closed == closed
    ledger.enter_silence()
    assert ledger.outcomes == {"accepted": sound}


@pytest.mark.parametrize(
    "counted, resendable, holds",
    [
        ({"accepted": 10}, 0, True),
        ({"accepted": 9, "late": 1}, 5, False),
        ({"accepted": 11}, 5, False),
        ({"accepted": 10, "duplicate": 1}, 0, False),
        ({"accepted": 10, "duplicate": 1}, 5, True),
    ],
)
def test_counts_must_be_exact_but_for_a_stations_resending(counted, resendable, holds):
    assert judge_outcomes(Counter(accepted=10), Counter(counted), resendable).holds is holds


@pytest.mark.parametrize("published", [[b"1"], [b"1", b"1", b"2"], [b"1", b"3"], []])
def test_any_difference_from_the_replay_is_a_fault(published):
    assert compare("updates", published, [b"1", b"2"]).holds is False


def answers(count, named_of_100, latency_s=0.1):
    counts = {"true_beams": 100, "claims": 100, "found_beams": 100, "settled_beams": 100}
    score = Score(windows=1, named_beams=named_of_100, sure_claims=90, sure_right_claims=90, **counts)
    return [Answer(0, latency_s, score, False)] * count


def broken(checks):
    return [check.limit.split()[0] for check in checks if check.holds is False]


def test_poor_or_declining_accuracy_breaks_a_limit():
    assert broken(check_accuracy(answers(3000, 90))) == []
    assert broken(check_accuracy(answers(3000, 60))) == ["named"]
    assert broken(check_accuracy(answers(2000, 90) + answers(1000, 80))) == ["no"]


def test_growth_breaks_a_limit_and_filling_up_or_a_passing_peak_does_not():
    flat = [Sample(n, 0, 300 if n == 500 else min(n, 50), min(n, 200)) for n in range(1000)]
    growing = [Sample(n, 0, 5000 + n, 5000 + n) for n in range(1000)]
    assert [check_memory(samples, 1000).holds for samples in (flat, growing)] == [True, False]
    assert [check_redis(samples, 250, 1000).holds for samples in (flat, growing)] == [True, False]


def test_an_archive_that_grows_past_its_retention_breaks_a_limit():
    kept, growing = ([Sample(n, 0, 0, 0, min(n, most), n) for n in range(1000)] for most in (150, 1000))
    assert [check_archive(samples, 150, 1000).holds for samples in (kept, growing)] == [True, False]


def test_a_hard_sky_may_name_fewer_beams_but_no_more_wrongly():
    kind_at = {0: "field", 1: "lit"}.get
    hard = [each._replace(start_ns=1) for each in answers(100, 10)]
    wrong = [each._replace(score=dataclasses.replace(each.score, sure_right_claims=70)) for each in hard]
    assert broken(check_skies(answers(100, 90) + hard, kind_at)) == []
    assert broken(check_skies(answers(100, 90) + wrong, kind_at)) == ["sure_wrong"]


def test_the_skies_follow_one_another_over_one_network_and_catalogue():
    small = make_scene(
        "soak", duration_s=5 * 2 * len(KINDS) * ROUNDS, stations__count=9, sky__shells=SMALL_SKY
    )
    skies = Skies(small.scenario)
    windows = list(islice(skies, 2 * len(KINDS)))
    assert [each.start_ns for each in windows] == [
        skies.start_ns + 5 * NS_PER_S * n for n in range(len(windows))
    ]
    last = {skies.kind_at(each.start_ns): each for each in windows}
    assert tuple(last) == KINDS and not last["quiet"].truth.beams and len(last["cells"].truth.beams) > 8
    assert {report.station for each in windows for report in each.reports} == set(skies.feed.stations)
    named = {beam.norad_id for each in windows for beam in each.truth.beams} - {None}
    assert named and named <= {each.norad_id for each in skies.catalogue.sets}


def test_slow_updates_break_a_limit():
    assert check_latency(answers(97, 90) + answers(3, 90, latency_s=2), 1.0, judged=True).holds is False


@pytest.mark.parametrize("holds, status", [(True, 0), (None, 0), (False, 1)])
def test_a_broken_limit_is_the_exit_status(holds, status):
    with pytest.raises(SystemExit) as ended:
        exit_with_verdict(lambda: [Check("a", "", True), Check("b", "", holds)])
    assert ended.value.code == status
