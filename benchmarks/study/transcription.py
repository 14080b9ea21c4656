"""Algorithm 1 as one would first write it with SciPy: the baseline for speed.

It makes the choices of `method="paper"` under BIC with the Huber loss, for the paper's beam and noise only.
Look angles are computed once and every cost is vectorised over the stations. L-BFGS-B keeps its defaults,
finite differences included.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import huber

from benchmarks.study.estimate import Estimate
from benchmarks.study.trials import WIDTH_DEG, Trial
from streamrm.arrays import Floats
from streamrm.estimation.paper import fit as paper_fit
from streamrm.estimation.paper.order import BEAM_PARAMETERS, accepts
from streamrm.estimation.snapshot_problem import SnapshotBeam
from streamrm.sky.constants import POLAR_RADIUS_M
from streamrm.sky.geometry import body_frame, ground_point_ecef_m, length, look_angles_rad, look_directions

_MAX_BEAMS = 12


def transcribed(trial: Trial) -> Estimate:
    scale = trial.power.max()
    power = residual = trial.power / scale
    directions = look_directions(trial.satellites_ecef_m[:, None], trial.stations_ecef_m)
    looks = np.degrees(np.stack(look_angles_rad(directions), axis=1))  # (N, 2, M)
    limbs = np.degrees(np.arcsin(POLAR_RADIUS_M / length(trial.satellites_ecef_m)))
    active, greedy, beams = [], np.empty((0, 3)), np.empty((0, 4))
    while len(active) < min(_MAX_BEAMS, len(looks)):
        fits = {s: _fit_single(residual, looks[s], limbs[s]) for s in range(len(looks)) if s not in active}
        after = {s: np.sum((residual - _power(looks[[s]], fit[None])) ** 2) for s, fit in fits.items()}
        best = min(after, key=after.__getitem__)
        counts = {"samples": len(power), "parameters": BEAM_PARAMETERS * len(active), "candidates": len(fits)}
        if not accepts("bic", residual @ residual, after[best], **counts):
            break
        active.append(best)
        greedy, beams = np.vstack([greedy, fits[best][:3]]), np.vstack([beams, fits[best]])
        if len(active) > 1:
            beams = _refine_jointly(power, looks[active], limbs[active], beams, greedy)
        residual = power - _power(looks[active], beams)
    found = [_on_ground(trial, satellite, beam, scale) for satellite, beam in zip(active, beams, strict=True)]
    return Estimate.of_beams(trial, found)


def _gain(azimuths: Floats, off_nadirs: Floats, azimuth: Floats, off_nadir: Floats, width: Floats) -> Floats:
    turn = (azimuths - azimuth + 180) % 360 - 180
    return (np.sinc(0.886 / width * turn) * np.sinc(0.886 / width * (off_nadirs - off_nadir))) ** 2


def _power(looks: Floats, beams: Floats) -> Floats:
    """Each row of `beams` is azimuth, off-nadir angle and width in degrees, then amplitude in dB."""
    return 10 ** (beams[:, 3] / 10) @ _gain(looks[:, 0], looks[:, 1], *beams.T[:3, :, None])


def _fit_single(residual: Floats, look: Floats, limb: float) -> Floats:
    weights, spread = np.sqrt(np.maximum(residual, paper_fit.EPSILON)), np.sqrt(np.mean(residual**2))
    weighted, (least, most) = weights * residual, paper_fit.AMPLITUDES

    def amplitude(gains: Floats) -> float:
        return min(max(gains @ weighted / (gains**2 @ weights + paper_fit.EPSILON), least), most)

    def cost(shape: Floats) -> float:
        gains = _gain(*look, *shape)
        return huber(paper_fit.HUBER_THRESHOLD, (residual - amplitude(gains) * gains) / spread).sum()

    azimuth, off_nadir = look[:, np.argmax(residual)]
    reach = paper_fit.REACH_WIDTHS * WIDTH_DEG[1]
    turn = reach / max(np.sin(np.radians(off_nadir)), reach / 180)
    off_nadirs = (max(0, off_nadir - reach), min(limb, off_nadir + reach))
    bounds = [(azimuth - turn, azimuth + turn), off_nadirs, WIDTH_DEG]
    shape = minimize(cost, [azimuth, off_nadir, np.mean(WIDTH_DEG)], method="L-BFGS-B", bounds=bounds).x
    return np.append(shape, 10 * np.log10(amplitude(_gain(*look, *shape))))


def _refine_jointly(power: Floats, looks: Floats, limbs: Floats, beams: Floats, greedy: Floats) -> Floats:
    variance = np.mean((power - _power(looks, beams)) ** 2)

    def cost(values: Floats) -> float:
        rows = values.reshape(-1, 4)
        misfit = power - _power(looks, rows)
        return misfit @ misfit / variance + paper_fit.shape_penalty(rows[:, :3], greedy, WIDTH_DEG).sum()

    amplitudes_db = 10 * np.log10(paper_fit.AMPLITUDES)
    bounds = [bound for limb in limbs for bound in ((None, None), (0, limb), WIDTH_DEG, amplitudes_db)]
    return minimize(cost, beams.ravel(), method="L-BFGS-B", bounds=bounds).x.reshape(-1, 4)


def _on_ground(trial: Trial, satellite: int, beam: Floats, scale: float) -> SnapshotBeam:
    position_ecef_m, (azimuth, off_nadir) = trial.satellites_ecef_m[satellite], np.radians(beam[:2])
    ray = np.array([np.cos(azimuth), np.sin(azimuth), 1 / np.tan(max(off_nadir, 1e-9))])
    centre_ecef_m = ground_point_ecef_m(position_ecef_m, ray @ body_frame(position_ecef_m))
    return SnapshotBeam(satellite, centre_ecef_m, beam[2], scale * 10 ** (beam[3] / 10))
