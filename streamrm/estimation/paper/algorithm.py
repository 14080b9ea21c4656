"""Algorithm 1 of Wang, Cheng, Yin, Zhou and Sun, "Beam-Aware Radio Map Estimation With Physics-Consistent
Parametric Modeling for Unknown Multiple Satellites": add one satellite a round, and never take one back.

docs/study.md lists the choices that the paper leaves open.
"""

from streamrm.estimation.paper.fit import Loss, fit_single, refine_jointly
from streamrm.estimation.paper.model import Candidate, Measurements
from streamrm.estimation.paper.order import BEAM_PARAMETERS, Criterion, accepts
from streamrm.estimation.snapshot_problem import SnapshotBeam, SnapshotProblem


def fit_paper(
    problem: SnapshotProblem, *, criterion: Criterion, loss: Loss
) -> tuple[list[SnapshotBeam], float]:
    """The beams, in the order of their selection, and the floor."""
    readings = Measurements(problem)
    model = readings.silence()
    remaining = [Candidate(problem, index) for index in range(len(problem.satellites_ecef_m))]
    while remaining and len(model.beams) < problem.max_beams:
        # Within a round, every criterion's score falls as the residual rises: they agree on the best.
        fits = (fit_single(readings, model, candidate, problem.width_deg, loss) for candidate in remaining)
        best = min(fits, key=readings.sum_of_squares)
        if not accepts(
            criterion,
            readings.sum_of_squares(model),
            readings.sum_of_squares(best),
            samples=len(problem.power),
            parameters=BEAM_PARAMETERS * len(model.beams) + (problem.floor is None),
            candidates=len(remaining),
        ):
            break
        remaining.remove(best.beams[-1].candidate)
        # In dB the closed-form amplitude is only a linearisation, so even a lone beam needs refining.
        needs_refining = len(best.beams) > 1 or readings.in_db
        model = refine_jointly(readings, best, problem.width_deg) if needs_refining else best
    return [beam.candidate.on_ground(beam.shape_deg, beam.amplitude) for beam in model.beams], model.floor
