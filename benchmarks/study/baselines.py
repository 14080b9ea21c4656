"""The methods that the paper compares with, and kriging.

All but kriging are told the true noise level, and the dictionary covers just the square in which beams are
aimed. The estimators under study are told neither.
"""

from dataclasses import dataclass

import numpy as np
from pykrige.ok import OrdinaryKriging
from scipy.optimize import nnls
from scipy.spatial import KDTree
from sklearn.linear_model import LassoLars, OrthogonalMatchingPursuit

from benchmarks.study.estimate import Estimate
from benchmarks.study.trials import AIM_HALF_KM, PATTERN, WIDTH_DEG, Trial, grid_ecef_m
from streamrm.arrays import Floats
from streamrm.estimation.model.patterns import gain
from streamrm.estimation.snapshot_problem import SnapshotBeam
from streamrm.sky.geometry import body_frame, look_directions

_WIDTHS_DEG = np.geomspace(*WIDTH_DEG, 5)
_MOST_ATOMS = 100
# An atom that no station sees in its main lobe would be scaled up without limit between the stations.
_LEAST_GAIN = 0.25


@dataclass(frozen=True)
class Dictionary:
    """The signature of each candidate at each centre and width."""

    trial: Trial
    atoms: Floats  # (M, atoms), of unit length
    lengths: Floats
    labels: list[tuple[int, Floats, float]]  # satellite, centre, width

    @classmethod
    def at(cls, trial: Trial, centres_ecef_m: Floats) -> "Dictionary":
        rows, labels = [], []
        for satellite, position_ecef_m in enumerate(trial.satellites_ecef_m):
            directions = look_directions(position_ecef_m, trial.stations_ecef_m)
            centres = look_directions(position_ecef_m, centres_ecef_m)[:, None]
            for width_deg in _WIDTHS_DEG:
                gains = gain(PATTERN, directions, centres, width_deg)
                seen = gains.max(axis=1) >= _LEAST_GAIN
                rows.append(gains[seen])
                labels += [(satellite, centre_ecef_m, width_deg) for centre_ecef_m in centres_ecef_m[seen]]
        signatures = np.concatenate(rows).T
        lengths = np.linalg.norm(signatures, axis=0)
        return cls(trial, signatures / lengths, lengths, labels)

    @classmethod
    def on_grid(cls, trial: Trial, side: int) -> "Dictionary":
        return cls.at(trial, grid_ecef_m(side, AIM_HALF_KM).reshape(-1, 3))

    def estimate(self, weights: Floats, naming_share: float) -> Estimate:
        """Map with every atom. Name each satellite whose weight is over `naming_share` of the greatest."""
        used = sorted(np.flatnonzero(weights), key=lambda atom: weights[atom])
        beams = [SnapshotBeam(*self.labels[atom], weights[atom] / self.lengths[atom]) for atom in used]
        totals = np.bincount([beam.satellite for beam in beams], weights[used], minlength=1)
        heaviest = {beam.satellite: beam for beam in beams}
        named = [beam for beam in heaviest.values() if totals[beam.satellite] > naming_share * totals.max()]
        return Estimate(Estimate.of_beams(self.trial, beams).power_at, named)


def lasso(dictionary: Dictionary, sigmas: float) -> Floats:
    """Non-negative. `sigmas` is the correlation with the residual at which an atom enters."""
    trial = dictionary.trial
    model = LassoLars(alpha=sigmas / len(trial.power), fit_intercept=False, positive=True, fit_path=False)
    return trial.noise_sigma * model.fit(dictionary.atoms, trial.power / trial.noise_sigma).coef_.ravel()


def matching_pursuit(dictionary: Dictionary, sigmas: float) -> Floats:
    """Stops when no atom's correlation with the residual reaches `sigmas`."""
    residual, weights = dictionary.trial.power.copy(), np.zeros(len(dictionary.labels))
    for _ in range(_MOST_ATOMS):
        correlations = residual @ dictionary.atoms
        best = np.argmax(np.abs(correlations))
        if abs(correlations[best]) < sigmas * dictionary.trial.noise_sigma:
            break
        weights[best] += correlations[best]
        residual -= correlations[best] * dictionary.atoms[:, best]
    return weights


def orthogonal_matching_pursuit(dictionary: Dictionary, sigmas: float) -> Floats:
    """Stops when the residual's RMS is down to `sigmas`."""
    trial = dictionary.trial
    model = OrthogonalMatchingPursuit(tol=len(trial.power) * sigmas**2, fit_intercept=False, precompute=False)
    return trial.noise_sigma * model.fit(dictionary.atoms, trial.power / trial.noise_sigma).coef_


def peak_detection(trial: Trial, share: float, neighbours: int, naming_share: float) -> Estimate:
    """A beam on each station that tops its neighbours and `share` of the strongest, by its best signature."""
    nearest = KDTree(trial.stations_ecef_m).query(trial.stations_ecef_m, neighbours + 1)[1]
    threshold = max(share * trial.power.max(), 4 * trial.noise_sigma)
    peaks = np.flatnonzero((trial.power >= trial.power[nearest].max(axis=1)) & (trial.power >= threshold))
    if not len(peaks):
        return Estimate.of_beams(trial, [])
    dictionary, chosen = Dictionary.at(trial, trial.stations_ecef_m[peaks]), []
    for offset, around in enumerate(nearest[peaks]):
        own = np.arange(offset, len(dictionary.labels), len(peaks))  # the atoms centred on this peak
        local = dictionary.atoms[np.ix_(around, own)]
        chosen.append(own[np.argmax(trial.power[around] @ local / np.linalg.norm(local, axis=0))])
    weights = np.zeros(len(dictionary.labels))
    weights[chosen] = nnls(dictionary.atoms[:, chosen], trial.power)[0]
    return dictionary.estimate(weights, naming_share)


def kriging(trial: Trial, variogram: str, range_km: float | str, nugget_share: float = 0.0) -> Estimate:
    """Ordinary kriging. With `range_km="fitted"`, PyKrige fits the whole variogram to each trial."""
    sill = trial.power.var()
    given = None if range_km == "fitted" else {"sill": sill, "range": range_km, "nugget": nugget_share * sill}
    north_and_east = body_frame(trial.stations_ecef_m.mean(axis=0))[:2]

    def plane_km(points_ecef_m: Floats) -> Floats:
        return north_and_east @ points_ecef_m.reshape(-1, 3).T / 1e3

    model = OrdinaryKriging(
        *plane_km(trial.stations_ecef_m),
        trial.power,
        variogram,
        given,
        nlags=15,
        weight=True,
        exact_values=False,
    )

    def power_at(points_ecef_m: Floats) -> Floats:
        values = model.execute("points", *plane_km(points_ecef_m))[0]
        return np.asarray(values).reshape(points_ecef_m.shape[:-1])

    return Estimate(power_at, None)
