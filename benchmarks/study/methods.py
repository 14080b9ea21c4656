"""Every method of the study under its name, each a function of one trial."""

from dataclasses import replace
from functools import partial

import streamrm
from benchmarks.study.estimate import Estimate, Method
from benchmarks.study.transcription import transcribed
from benchmarks.study.trials import PATTERN, WIDTH_DEG, Trial
from benchmarks.study.tuning import Settings, run_baseline
from streamrm.estimation.exchange import refine
from streamrm.estimation.snapshot_problem import SnapshotProblem

EXCHANGE, SCIPY, TRUTH = "exchange", "SciPy transcription", "Started at the truth"


def _snapshot(trial: Trial, **options: str) -> Estimate:
    fit = streamrm.estimate_snapshot(
        trial.stations_ecef_m,
        trial.power,
        trial.satellites_ecef_m,
        pattern="sinc2",
        noise="additive",
        width_deg=WIDTH_DEG,
        **options,
    )
    return Estimate(fit.power_at, list(fit.beams))


def _from_truth(trial: Trial) -> Estimate:
    scale = trial.power.max()
    problem = SnapshotProblem(
        stations_ecef_m=trial.stations_ecef_m,
        power=trial.power / scale,
        satellites_ecef_m=trial.satellites_ecef_m,
        pattern=PATTERN,
        noise="additive",
        width_deg=WIDTH_DEG,
    )
    beams, _ = refine(problem, [replace(beam, peak=beam.peak / scale) for beam in trial.beams])
    return Estimate.of_beams(trial, [replace(beam, peak=beam.peak * scale) for beam in beams])


PAPER: dict[str, Method] = {
    f"paper, {criterion.upper()}": partial(_snapshot, method="paper", criterion=criterion)
    for criterion in ("bic", "aic", "glrt")
}
TARGETED: dict[str, Method] = {SCIPY: transcribed, EXCHANGE: _snapshot, TRUTH: _from_truth}


def compared_methods(tuned: dict[str, Settings]) -> dict[str, Method]:
    return {name: partial(run_baseline, name, settings) for name, settings in tuned.items()} | PAPER
