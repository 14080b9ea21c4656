"""Every tuning number of the exchange search. Kernels take them in as constants when they compile.

A cost is minus a log likelihood, in nats. A power is a share of the highest reading. A number given for each
of a beam's values is in km east, km north, nepers of width and nepers of peak.
"""

import math
from typing import NamedTuple

# Noise. It is never taken to be below the least, or the search would explain the pattern table's rounding.
LEAST_ADDITIVE_NOISE = 2e-4  # a power
LEAST_NOISE_DB = 0.05
FIRST_NOISE_DB = 1.5  # a usual receiver's, until a first search has measured it
FIRST_EXPECTED_SHARE = 0.1  # of that noise's variance: the first search must not stop short on cleaner data
TAIL_DOF = 6.0  # of the Student-t loss in dB, so that a stray reading does not earn a beam
LENIENCE_STEP = 1e6 ** (1 / 512)  # a factor of 2.7%: while much is unexplained, that grows in such steps
MOST_LENIENCE_STEPS = 511  # a millionfold, by when the loss is least squares

# The floor.
FIRST_FLOOR_QUANTILE = 0.1  # of the readings: the darkest stations see little else
FREE_FLOOR_PRECISION = 1e-3  # per squared neper or power: only keeps a floor that nobody sees from drifting
GIVEN_FLOOR_PRECISION = 1e18  # likewise: leaves no freedom

# Bounds.
LEAST_POWER = 1e-12  # keeps logarithms finite
MOST_PEAK = 30.0  # a power: a beam's centre may fall between stations
CENTRE_MARGIN_KM = 100.0  # a beam this far beyond the stations may still light some
STATIONS_PER_BEAM, SPARE_STATIONS = 5, 2  # more readings than unknowns, with the floor and the noise

# Pattern tables, in half-widths from the beam's centre.
TABLE_STEPS = 64  # entries a half-width: interpolation then errs by less than the least noise
TABLE_HALF_WIDTHS = 128  # side lobes further out are too faint to matter
BLUR_HALF_WIDTHS = 2  # about one side lobe, whose mean fills the nulls
BLUR_FROM_HALF_WIDTHS = 1.3  # the main lobe stays as it is

# What a beam must earn, beyond the Bayesian information criterion.
SMALL_NETWORK_NATS = 100.0  # divided by the stations: the criterion is too lax for few readings
NATS_PER_DEG_BELOW_HORIZON = 0.7  # a satellite may have risen over part of a footprint but not its centre
MOST_BELOW_HORIZON_DEG = 8.0  # any lower, it has risen over none
AMONG_STATIONS_KM = 35.0  # a centre this near a station counts as inside the network
NATS_PER_KM_OUTSIDE = 0.15  # the side lobes of a beam outside it can patch almost anything
MOST_NATS_OUTSIDE = 12.0  # a strong beam out there must still be found

# Seeds: the places where a new beam starts.
SEEDS = 2  # a round: the highest patch may be the overlap of two beams
PATCH_NEIGHBOURS = 8  # stations around a seed that count as its patch, and get no seed of their own
CONFIRMING_NEIGHBOURS = 4  # stations: a beam lights several, and noise only one
NEIGHBOUR_SHARE = 0.4  # of each one's excess, added to the station's own
UNCONFIRMED_SIGMAS = 2.0  # where outliers are expected, a station's excess counts up to this,
CONFIRMED_FACTOR = 1.5  # plus this many times that of its highest neighbour
PROBES = 12  # satellites that try each seed: some one of a dozen draws nearly the right footprint

# Moves.
FINALISTS = 3  # options judged with all beams refitted, which is the dear part
SLACK_NATS = 15.0  # by which an option may seem too poor and still be refitted, as its cost is an estimate
TRUST_IN_FALL = 0.7  # the share of its predicted fall that an unfinished fit is credited with
STILL_IN_THE_RUNNING = 1.08  # times the least cost so far: a satellite that cannot reach this is given up
LINEAR_REACH = (15.0, 15.0, 0.2, 0.4)  # how far a beam can give way before first order fails
LEAST_GAIN_NATS = 0.3  # an exchange that gains less is within the solver's tolerance
SWAPPED_CLUSTER = 3  # beams, the new one included: those whose satellites a new beam puts in doubt
REGROWTHS = 3  # clusters removed and regrown: each takes nearly as long as the first descent
LARGEST_REGROWTH = 3  # beams: wrong names prop one another up in twos and threes
LEAST_REGROWTH_GAIN_NATS = 1.0  # less is the same answer found again

# Levenberg-Marquardt. Damping is a share of the Hessian's diagonal.
FIRST_DAMPING = 1e-3  # most starts are near enough for Gauss-Newton
DAMPING_FALL, DAMPING_RISE = 4.0, 8.0  # factors after a good step and a bad one, which wastes an iteration
LEAST_DAMPING_AFTER_RISE = 0.05  # less would repeat the bad step
LONGEST_STEP = (80.0, 80.0, 0.5, 1.5)  # about a footprint: the linear model says nothing beyond it
LONGEST_FLOOR_STEP = 1.0  # in nepers or as a power, likewise
SETTLED_SHARE = 0.03  # of one reading's cost: a smaller fall decides nothing
FIRST_HOPE_FACTOR = 1.5  # the prediction at the start is the least sure
LEAST_ELEVATION_SINE = 0.05  # a footprint stretches without limit at the horizon


class SolverLimits(NamedTuple):
    """When one fit stops: after so many iterations, or once it cannot win."""

    iterations: int
    hope: float  # a fit goes on while this many times its predicted fall would reach the cost to beat


PROBING = SolverLimits(7, 5.0)  # from a seed, which is far off: enough to rank the satellites
SWAPPING = SolverLimits(6, 3.0)  # from a fitted footprint, where predictions are good
REFITTING = SolverLimits(25, 8.0)  # decides a move, so it gives up late
REFINING = SolverLimits(100, math.inf)  # to the end
COSTING = SolverLimits(0, 0.0)  # moves nothing
