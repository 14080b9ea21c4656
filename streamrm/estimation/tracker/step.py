"""One window of tracking, from the stored memory to the findings."""

import dataclasses
import math
from collections.abc import Iterable
from typing import cast

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Ints
from streamrm.config.feed import FeedConfig
from streamrm.estimation.findings import Findings
from streamrm.estimation.model.beam import BeamSource, Satellite
from streamrm.estimation.model.habits import Habits
from streamrm.estimation.model.kinds import AnySource
from streamrm.estimation.model.objective import Estimate, Fit, Problem
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.solver import solve
from streamrm.estimation.model.source import Setting, Source
from streamrm.estimation.model.tuning import DB, TUNING
from streamrm.estimation.snapshot import MIN_STATIONS
from streamrm.estimation.threads import one_blas_thread
from streamrm.estimation.tracker import health
from streamrm.estimation.tracker.budget import open_budget, run_patient_moves, run_urgent_moves
from streamrm.estimation.tracker.claims import claims, with_tracks
from streamrm.estimation.tracker.history import packed, shortened
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.lines.traces import heard
from streamrm.estimation.tracker.moves.birth import latest_switch_s
from streamrm.estimation.tracker.network import Network, admit, floor_is_uncertain
from streamrm.estimation.tracker.origins import in_view, typical_height_km
from streamrm.estimation.tracker.sampling import at_stations, sampled, widened
from streamrm.estimation.tracker.state import Memory
from streamrm.estimation.tracker.unexplained import field_of
from streamrm.reports.records import Feed, Window
from streamrm.sky.geometry import visible
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S


def track(
    memory: Memory | None, window: Window, sky: SkyView, feed: Feed, *, cold: bool = False
) -> tuple[Memory, Findings]:
    """The next memory and the window's findings. With `cold`, only the count of track ids is carried over."""
    with one_blas_thread():
        return _track(_usable(memory, window, feed.config, cold), window, sky, feed, cold)


def _track(memory: Memory, window: Window, sky: SkyView, feed: Feed, cold: bool) -> tuple[Memory, Findings]:
    network, readings, kept = admit(memory, window, feed)
    if np.count_nonzero(readings.count[-1] * health.trust(network.health)) < MIN_STATIONS:
        return _too_few(memory, network)
    satellites = _satellites(sky, window, feed.config)
    if network.lines:
        named = (each.name.satellite for each in memory.sources if isinstance(each, BeamSource) and each.name)
        known = list({each.norad_id: each for each in (*named, *satellites)}.values())
        network.lines, network.hearings = heard(
            network.lines, readings, known, feed.config.min_elevation_deg, memory.steps
        )
    setting = _setting(memory.habits, memory.sources, network.population.floor, satellites, feed.config)
    sources = tuple(_carried(source, readings, kept, setting) for source in memory.sources)
    predicted = Estimate(sources, network.calibration, network.population.floor)
    if len(network.names) <= TUNING.pace.unsampled_stations:
        judge = _judge(memory, network, readings, sources, setting, satellites)
        memory = _improve(memory, judge, network, cold)
        return _conclude(memory, network, judge, judge.fit)

    def whole_problem(setting: Setting) -> Problem:
        problem = network.problem(readings, setting.expected.antenna_spread, feed.config.window_s)
        return dataclasses.replace(problem, hearings=None)

    columns, seen = sampled(whole_problem(setting), predicted)
    sample, sources = network.of_stations(columns), tuple(at_stations(each, columns) for each in sources)
    judge = _judge(memory, sample, seen, sources, setting, satellites)
    memory = _improve(memory, judge, sample, cold)
    network.population = sample.population
    return _conclude(
        memory, network, judge, widened(judge.fit, columns, whole_problem(judge.setting), predicted)
    )


def _improve(memory: Memory, judge: Judge, network: Network, cold: bool) -> Memory:
    """Runs the moves and learns from their result. Returns the memory with the next window's turn."""
    judge.name_the_nameless()
    open_budget(judge, alone=cold)
    for _ in range(0 if memory.stations else TUNING.first_rounds - 1):
        run_urgent_moves(judge)
        _learn(judge, network, memory.habits)
    run_urgent_moves(judge)
    turn = run_patient_moves(judge, memory.turn)
    _learn(judge, network, memory.habits)
    return replace(memory, turn=turn)


def _learn(judge: Judge, network: Network, habits: Habits) -> None:
    """Updates the priors from the fit; and the fit under them, unless they have hardly changed."""
    fit, config, before = judge.fit, judge.setting.config, network.population
    network.learn(fit)
    judge.noise = network.population.noise
    judge.setting = _setting(habits, fit.sources, fit.floor, judge.satellites, config)
    problem, spread = fit.problem, judge.setting.expected.antenna_spread
    if spread != problem.antenna_spread or network.population.differs(before, TUNING.prior_change):
        problem = dataclasses.replace(
            network.problem(problem.readings, spread, config.window_s), effort=problem.effort
        )
    judge.review_names(problem)


def settings_of(config: FeedConfig) -> str:
    """The settings that the stored tracks depend on, as text: when it changes, they are dropped."""
    return repr((config.bbox, config.window_ns, config.width_deg, config.pattern, config.range_loss))


def _usable(memory: Memory | None, window: Window, config: FeedConfig, cold: bool) -> Memory:
    if memory is None or cold:
        return Memory(next_track=memory.next_track if memory else 1)
    gap_s = window.middle_ns / NS_PER_S - memory.history.row_s[-1] if memory.history else 0.0
    continuous = 0 < gap_s <= min(max(TUNING.gap_windows * config.window_s, TUNING.gap_s), TUNING.span_s)
    return memory if continuous and memory.settings == settings_of(config) else memory.without_tracks()


def _too_few(memory: Memory, network: Network) -> tuple[Memory, Findings]:
    suspects = health.suspects(network.names, network.health)
    findings = Findings(
        status="too_few_stations", start="warm" if memory.history else "cold", suspects=suspects
    )
    unchanged = memory.stations and network.names == memory.stations.names
    return replace(memory, stations=network.stored(), lines=network.lines) if unchanged else memory, findings


def _satellites(sky: SkyView, window: Window, config: FeedConfig) -> list[Satellite]:
    seen = visible(
        sky.position_ecef_m,
        window.position_ecef_m,
        min_elevation_deg=config.min_elevation_deg,
        max_off_nadir_deg=config.max_off_nadir_deg,
        min_stations=config.min_visible_stations,
    )
    return in_view(sky, np.flatnonzero(seen))


def _setting(
    habits: Habits, sources: tuple[Source, ...], floor: float, satellites: list[Satellite], config: FeedConfig
) -> Setting:
    beams = [source for source in sources if isinstance(source, BeamSource)]
    pattern = config.pattern
    if pattern == "auto":
        pattern = max(beams, key=lambda beam: beam.off_s).pattern if beams else habits.pattern
    expected = replace(habits, pattern=pattern).expectations(beam.signs for beam in beams)
    states = np.array([each.state for each in satellites])
    height_km = typical_height_km(states) if satellites else None
    return Setting(config, expected, floor, height_km)


def _carried(source: Source, readings: Readings, kept: Ints, setting: Setting) -> Source:
    """A remembered source, ready for the history that now holds the new window."""
    if source.errors is not None:
        source = replace(source, errors=np.pad(source.errors[kept], (0, readings.level.shape[1] - len(kept))))
    if not source.precision.size:  # it was stored in an earlier format
        source = source.loosened(setting)
    ended_s = readings.row_s[-1] - source.off_s
    if ended_s > TUNING.settled_after_s and source.survival > TUNING.settled_survival:
        source = replace(source, settled=True)
    source = source.without_steps_before(readings.edges_s[0, 0])
    return source.advanced(readings) if source.off_s == math.inf else source


def _judge(
    memory: Memory,
    network: Network,
    readings: Readings,
    sources: tuple[Source, ...],
    setting: Setting,
    satellites: list[Satellite],
) -> Judge:
    """With the remembered sources refitted."""
    predicted = Estimate(sources, network.calibration, network.population.floor)
    problem = network.problem(readings, setting.expected.antenna_spread, setting.config.window_s)
    return Judge(
        fit=solve(problem, predicted, iterations=TUNING.first_iterations),
        predicted=predicted,
        setting=setting,
        satellites=satellites,
        noise=network.population.noise,
        step=memory.steps + 1,
        next_key=memory.next_key,
        waits=dict(memory.waits),
        unfinished=memory.unfinished,
        cold=memory.history is None,
    )


def _habits(habits: Habits, pattern: str, leaving: Iterable[Source]) -> Habits:
    if pattern != habits.pattern:  # what was learned was of the old pattern's misfit
        habits = Habits(pattern)
    for source in leaving:
        if isinstance(source, BeamSource):
            habits = habits.after(source.signs)
    return habits


def _conclude(memory: Memory, network: Network, judge: Judge, fit: Fit) -> tuple[Memory, Findings]:
    """Makes the claims, and shortens the history. `fit` is that of the judge, for all the stations."""
    config = judge.setting.config
    sources, next_track = with_tracks(judge.fit.sources, memory.sources, judge.now_s, memory.next_track)
    beams, transmitters = claims(judge.fit, sources, judge.now_s, judge.setting.expected)
    sources = tuple(
        replace(each, errors=whole.errors) for each, whole in zip(sources, fit.sources, strict=True)
    )
    population = network.population
    offsets = fit.calibration - np.nan_to_num(network.known)
    spreads = population.gain_spread, population.floor_spread
    field = field_of(fit, config.bbox, population.noise, latest_switch_s(judge), offsets, spreads)
    readings, retiring = shortened(fit, population.noise)
    network.retire(fit, retiring)
    readings = network.note(fit, readings)
    leaving = [source for source in sources if source.off_s <= readings.edges_s[0, 0]]
    healthy = health.healthy(network.health)
    newest = fit.equations.residual[-1, healthy & (fit.problem.weight[-1] > 0)]
    findings = Findings(
        status="ok" if judge.satellites else "no_satellites",
        start="cold" if judge.cold else "warm",
        beams=beams,
        transmitters=transmitters,
        field=field,
        floor_uncertain=floor_is_uncertain(judge.fit, config.hotspot_dbm),
        suspects=health.suspects(network.names, network.health),
        residual_db=round(float(np.sqrt(np.mean(newest**2))) / DB, 3) if len(newest) else None,
        noise_db=round(population.noise / DB, 3),
        floor_dbm=round(fit.floor / DB, 2),
        healthy_ecef_m=readings.stations_ecef_m[-1, healthy],
    )
    return Memory(
        steps=judge.step,
        next_key=judge.next_key,
        next_track=next_track,
        settings=settings_of(config),
        history=packed(readings),
        sources=tuple(cast(AnySource, each) for each in sources if each not in leaving),
        waits={name: wait for name, wait in judge.waits.items() if name in judge.asked},
        turn=memory.turn,
        unfinished=judge.unfinished,
        stations=network.stored(),
        lines=network.lines,
        habits=_habits(memory.habits, judge.setting.expected.pattern, leaving),
    ), findings
