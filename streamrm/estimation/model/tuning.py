"""Every number that tunes the tracker. Evidence and prices are in nats: minus the log of odds."""

import math
from dataclasses import dataclass, field

from streamrm.estimation.model.line_tuning import LineTuning
from streamrm.estimation.model.pace_tuning import PaceTuning
from streamrm.estimation.model.pass_tuning import PassTuning

DB = math.log(10) / 10  # levels are natural logarithms of power: this is one decibel of them
# In place of a zero that would be a divisor or have its logarithm taken. Powers in mW need the smaller one.
NO_WEIGHT, NO_POWER = 1e-9, 1e-300


@dataclass(frozen=True)
class Tuning:
    """The tracker's constants. A spread is a standard deviation, and a share runs from 0 to 1."""

    passes: PassTuning = field(default_factory=PassTuning)  # for wide beams
    pace: PaceTuning = field(default_factory=PaceTuning)

    # The history.
    rows: int = 12  # each costs time; more add little, since alike windows are merged
    unmerged_rows: int = 3  # the newest stay apart, so that a switch noticed late can still be placed
    span_s: float = 120.0  # over which an orbit can be extended by a great circle
    idle_span_s: float = 15.0  # for rows that no live source lit, which only calibrate: the longer of these
    idle_windows: int = 3  # and this many windows
    ended_sources: int = 4  # the most that are kept after that time, since each costs time
    # The mean chi-square of a merge over the noise's own; beyond it a row is retired.
    most_merge_loss: float = 0.6
    merge_bias: float = 0.15  # the same unit, for each share of its age that a row spans: old rows grow long
    gap_windows: int = 10  # a silence longer than both of these ends the tracks
    gap_s: float = 20.0

    # Readings.
    tail_dof: float = 6.0  # Student-t: fading has heavier tails than a Gaussian
    station_cap: float = 12.0  # the price of calling one station faulty, so that none can pay for a source
    capped_stations: int = 30  # in a smaller network one station may be all that sees a source
    first_noise_db: float = 1.0  # this and the next three: a cautious guess at uncalibrated receivers
    first_gain_spread_db: float = 1.5
    first_floor_spread_db: float = 2.0
    unseen_floor_db: tuple[float, float] = (3.0, 6.0)  # how far under the darkest readings the floor may lie
    guess_doubt: tuple[float, float] = (1.5, 0.3)  # of the log of those two spreads, downwards and upwards
    # The factors by which a window may change the spreads of gains and floors.
    spread_ratios: tuple[float, ...] = (0.3, 0.6, 0.88, 1.0, 1.14, 1.4, 2.0)
    kinship_doubt: float = 0.7  # of the log of their ratio: who calibrates gains mostly calibrates floors
    least_spread_db: float = 0.02  # a feed may be calibrated almost exactly
    most_spread_db: float = 10.0  # keeps an unseen floor's spread from running away
    least_noise_db: float = 0.1  # readings are rounded, and the model is not exact
    table_spread_db: float = 0.1  # of a gain or floor that the station table gives
    guess_weight: float = 3.0  # readings' worth of trust in the last estimate of the noise
    first_rounds: int = 3  # of search and learning in a feed's first window
    prior_change: float = 0.05  # of the noise or a spread, for the same window to be fitted again under it
    clip_sigmas: float = 3.5  # outliers count as this far out when a spread is learned
    outlier_dof: float = 6.0  # Student-t, for how far a station's calibration lies from the others'
    miscalibrated_spread_db: float = 10.0  # the prior of a station that is known to be hot or deaf
    drift_db_root_s: float = 0.02  # lets a station, or a mistake about it, move on
    retired_misfit_db: float = 1.0  # of the sources in rows that leave, whose mistakes are then final
    floor_memory_db: float = 0.25  # how firmly the common floor is held to its past, as temperature moves it
    forget_windows: int = 600  # of silence, for a station that is not in the table
    antenna_spreads_db: tuple[float, ...] = (0.0, 0.35, 0.6, 0.9, 1.3, 1.8, 2.5)  # with direction of arrival
    antenna_prices: tuple[float, ...] = (1.0, 1.0, 0.5, 0.0, 0.0, 1.0, 3.0)  # before any beam: about 1 dB

    # Station health.
    stuck_odds: float = 14.0  # against a run of equal readings being chance
    least_repeat_rate: float = 0.05  # the chance of a repeat is never taken as less
    silent_windows: int = 10  # a station is silent after the longer of these two
    silent_gaps: float = 8.0  # of the station's usual interval
    habit_reports: int = 50  # over which its usual interval and share of repeats are averaged
    burst_db: float = 6.0  # a burst is over both of these
    burst_sigmas: float = 5.0
    burst_memory: float = 0.997  # for each report
    bursts_to_flag: float = 2.5  # so three recent ones do, and a stray pair does not
    most_bursts: float = 6.0  # so that a mended station is soon forgiven
    jump_reports: int = 10  # in a row, each this far out on one side, show a repair or a new fault
    jump_sigmas: float = 2.5
    miscalibrated_db: float = 6.0  # a hot or deaf station is beyond both of these
    miscalibrated_sigmas: tuple[float, float] = (3.6, 4.1)  # in the dark, and under a signal
    miscalibrated_release: float = 0.85  # of that limit, so that a flag does not flap
    miscalibrated_reports: int = 3  # before it may be flagged
    doubted_weight: float = 0.25  # of such a station, or a bursty one: it still tells something

    # Sources in general.
    switch_price: float = 2.7  # of an instant at which something starts or stops: one window in fifteen
    event_price: float = 1.0  # of each start or stop at such an instant
    survival_price: float = 0.35  # and of living on through it
    inside_window_price: float = 3.0  # more, for an instant that is no window's edge
    # The prices of a source's first jump in level, its second, and others.
    step_prices: tuple[float, ...] = (9.0, 5.0, 3.0)
    flicker_db: float = 2.5  # the spread of such a jump
    handover_rebate: float = 5.0  # a successor's place is no surprise
    handover_km: float = 12.0  # within about this of the spot
    place_spread_km: float = 100.0  # only keeps a step in check: the prior of place is even over the network
    among_stations: float = 1.3  # station spacings from the nearest one, beyond which a place is outside
    outside_price: float = 3.0  # for each further spacing: side lobes from outside can patch almost anything
    most_outside_price: float = 12.0  # a real beam may lie there
    settled_survival: float = 8.0  # the evidence for its death that this needs
    settled_after_s: float = 4.0  # from its death, after which a source keeps its form

    # Beams.
    peak_over_floor_db: tuple[float, float] = (15.0, 10.0)  # mean and spread, as in the pairs below
    recentre_km: float = 12.0  # a centre is counted in the pattern's offsets, which are distances only nearby
    nameless_scale: float = 0.6  # spreads of a footprint's form, over all the origins in view
    nameless_ellipse: float = 0.25
    nameless_keystone: float = 0.3
    nameless_turn_rad: float = 0.3
    nameless_rate_per_s: float = 0.006
    nameless_speed_km_s: float = 4.0
    slack_ellipse: float = 0.003  # what no origin pins down: errors of the elements and of the closed form
    slack_keystone: float = 0.02
    slack_turn_rad: float = 0.01
    slack_rate_per_s: float = 8e-5
    slack_speed_km_s: float = 0.01
    slack_sweep_km_s: float = 0.08  # more, for a swept centre on the flattened Earth
    ellipse_spread: float = 0.11  # of an elliptical beam's stretch and shear: 0.2 is 1.5 to 1
    twist_rad_s: float = 0.003  # its axes may be carried along in more than one way
    yaw_rad: float = 0.5  # and an array need not face north
    taper: tuple[float, float] = (0.4, 0.3)  # of a beam that is not a textbook's
    side_lobes: tuple[float, float] = (0.0007, 0.001)  # the skirt's height over the peak
    probe_taper: float = 0.6  # with `probe_side_lobes`, a profile without nulls for a first fit to stick in
    probe_side_lobes: float = 0.006
    drift_db_s: float = 0.15  # of the peak of a beam whose power varies
    drift_db_s2: float = 0.006  # and its curvature
    exact_share: float = 0.03  # of a trait's spread, that is left to a beam without the trait
    width_slack: float = 0.06  # of the log of the width, beyond `width_deg`
    below_mask_price_deg: float = 0.7  # the mask holds somewhere in a footprint, not always at its centre
    most_below_mask_deg: float = 8.0  # a satellite further below is not weighed
    unlisted_height_share: float = 0.2  # spread of an unlisted satellite's height, about the listed ones'
    heading_spread_rad: float = 0.15  # and of its heading, about one of theirs
    stray_share: float = 0.3  # of unlisted satellites, that fly in any other direction
    origin_steps: int = 8  # of Gauss-Newton, for each origin
    origin_stride: float = 1.2  # standard deviations
    origin_lag: float = 10.0  # an origin further behind the best is not fitted to the end
    same_origin_km: float = 60.0  # nearer than both of these, two origins bend a footprint alike
    same_origin_km_s: float = 0.7
    same_veer_rad_s: float = 4e-4  # and nearer than this, a swept centre curves alike
    origin_inertia: float = 4.0  # how much likelier another origin must be for a beam to be recast from it
    prior_steadying: float = 0.25  # of the likelihood's precision, in matching a prior's mean
    slowest_sweep_km_s: float = 4.0  # over the ground, of a beam that is fixed to a low satellite
    ruled_out_sigmas: float = 6.0  # of its velocity, for a kind of motion not to be weighed
    review_shares: tuple[float, float] = (0.3, 0.7)  # of its age, between reviews: in doubt, and settled
    review_windows: tuple[int, int] = (4, 8)  # and the most
    settled_probability: float = 0.99  # of its name, or of its being unlisted
    probe_temperature: float = 3.0  # divides the evidence of a probe, whose profile is wrong
    temperature: float = 1.3  # divides the evidence for a name, which takes the other sources for granted
    most_probability: float = 0.995  # the model itself may be wrong
    least_doubt: float = 1e-6  # of a name, beyond which a lead says no more
    least_dark_share: float = 0.02  # of the stations, under which fewer say no more
    # What each sign adds to the log odds that a name is right, and that "unlisted" is: from
    # `python -m benchmarks.tracking.confidence`.
    cap_weights: tuple[tuple[str, float, float], ...] = (
        ("constant", -2.79, -2.4),
        ("lead", 1.51, 0.32),
        ("support", 0.36, 0.66),
        ("company", -0.51, -0.15),
        ("dark", 0.02, 0.73),
        ("doppler", 0.57, 0.68),
        ("elliptical", -0.21, -0.56),
        ("unlisted", -0.26, 0.1),
    )
    faint_evidence: float = 5.0  # a source with no more support than this is as likely a mistake as not
    survival_temperature: float = 3.0  # divides the evidence that a covered source lives on
    error_inflation: float = 2.0  # of a beam's covariance, for what its model leaves out
    # Most antennas are round, and none has the paper's pattern.
    pattern_prices: tuple[tuple[str, float], ...] = (("array", 5.0), ("s1528", 10.0), ("sinc2", 15.0))

    # What a feed learns of its beams: the share that have each trait, on this grid.
    shares: tuple[float, ...] = (0.005, 0.05, 0.2, 0.5, 0.8, 0.95, 0.995)
    either_way: tuple[float, ...] = (0.4, 0.05, 0.04, 0.04, 0.04, 0.05, 0.38)  # prior: most feeds are uniform
    seldom: tuple[float, ...] = (0.55, 0.2, 0.12, 0.08, 0.03, 0.01, 0.01)  # prior of an exception
    most_trait_evidence: float = 6.0  # from one beam, which may be a mistake
    habit_memory: float = 0.95  # for each beam that leaves the history

    # Ground transmitters and diffuse power.
    transmitter_price: float = 3.0  # they are rarer than beams
    reference_km: float = 30.0  # at which a transmitter's level is fitted, to part it from the exponent
    transmitter_over_floor_db: tuple[float, float] = (12.0, 10.0)  # at that distance
    exponent: tuple[float, float] = (2.9, 0.55)  # free space gives 2, and rough ground 4
    exponent_limits: tuple[float, float] = (1.7, 8.0)  # any flatter, and it could pass for diffuse power
    core_km: float = 3.0  # its height, and all that stations cannot resolve
    shadowing_db: float = 3.0  # typical of terrain over tens of km
    shadowing: tuple[tuple[float, float], ...] = ((3.0, 35.0), (3.0, 90.0))  # spread in dB and range in km
    # The factor on its place's covariance, since the fit takes shadowing as independent.
    shadowing_inflation: float = 4.5
    diffuse_price: float = 10.0  # it can explain anything, so it must be needed
    diffuse_over_floor_db: tuple[float, float] = (8.0, 10.0)  # its typical level
    diffuse_spread_db: float = 5.0  # as under many small beams
    diffuse: tuple[tuple[float, float], ...] = ((5.0, 30.0), (5.0, 60.0), (5.0, 150.0), (1.0, 150.0))
    nugget_db: float = 0.7  # of either, that no neighbour shares
    kriging_neighbours: int = 10  # more hardly change the result

    # Frequency.
    lines: LineTuning = field(default_factory=LineTuning)

    # The map's field.
    field_spreads_db: tuple[float, ...] = (0.3, 0.7, 1.5, 3.0, 4.5, 7.0)  # those that are tried
    field_ranges: tuple[float, ...] = (1.0, 1.4, 2.0, 3.0, 5.0)  # in station spacings
    field_sigmas: float = 3.0  # of the likeness of neighbours' residuals, for a field to be looked for
    field_price: float = 10.0  # of there being one that no source accounts for
    field_nodes: float = 2.5  # along a side of its grid, for each station along it
    field_sides: tuple[int, int] = (16, 96)  # the fewest and the most: they bound an update's size
    dark_share: float = 0.1  # of the stations, that must read mostly their floor for that to be known
    certain_floor_db: float = 1.0  # and the most error that it may have

    # The solver.
    iterations: int = 12  # most fits need three or four
    first_iterations: int = 2  # for the remembered sources on a new window, which may hold a switch
    tolerance: float = 0.3  # of the predicted fall
    hope: float = 5.0  # a fit goes on while this many times that fall would make it the best
    damping: float = 1e-4  # of the diagonal, where rounding has spoilt the Hessian
    longest_station_step: float = 1.2  # in natural logarithms: beyond it a step is not linear
    least_gain: float = 0.5  # for a proposal to be taken, so that none goes back and forth

    # The search.
    model_slack_db: float = 0.15  # of the sources that a search holds still
    alike_loss: float = 2.5  # mean chi-square between rows that a search may merge
    patch_stations: tuple[int, ...] = (4, 10, 24)  # sizes of the patches in which residuals are summed
    patch_clip_sigmas: float = 4.0  # so that one station makes no patch
    seed_sigmas: float = 2.8  # a patch this high is worth a fit
    surprise_sigmas: float = 4.2  # and one this far out, a search
    shock_sigmas: float = 6.3  # in the newest row, for the search to start there whatever older rows show
    onset_sigmas: float = 4.0  # how far out a report is that a switch has changed
    onset_shares: tuple[float, ...] = (0.05, 0.15, 0.4, 0.8)  # of the stations, that a switch may change
    surprise_wait: int = 4  # the most windows between searches for a lesser surprise that stays
    seeds: int = 2  # places tried for each new source
    probe_gain: float = 4.0  # the least fall in misfit for a probe to be fitted with the rest
    searches: int = 3  # the most in one window, while each changes something and a surprise remains
    trouble_sigmas: float = 1.5  # of the likeness of residuals under a source, for dearer exchanges
    odd_sigmas: float = 3.0  # what being odd for its feed adds to that
    covered_overlap: float = 0.2  # with a free source, for one that is held still to be tried as ended
    reports_for_a_source: int = 5  # a window with fewer cannot bear one more
    twin_overlap: float = 0.7  # two sources this alike may be sharing one
    regrown_pairs: int = 3  # and merged ones, at most, for each state of a search
    hoped_sources: float = 6.0  # a regrowth goes on while this many more like the last would make it the best
    outshining: float = 1.5  # of the earlier new beams' peaks, for a later one to be tried without them
    # Of the misfit over the noise's, that a new source must gain for another to follow.
    patching_share: float = 0.1
    probe_lag: float = 10.0  # by which a probed transmitter may trail, and still be fitted with the rest
    absent_evidence: float = 150.0  # from readings under an ended source, for it not to be tried again
    search_fits: int = 60  # the most that one search may make
    regrowth_lag: float = 10.0  # for each source that one of another kind replaces, for more to be added
    naming_allowance: float = 6.0  # a name seldom takes more off a nameless beam's price
    longest_wait: int = 16  # windows between tries of a move that keeps being refused
    refusal_evidence: float = 2.0  # against a proposal, for each window that it is then left alone
    refused_wait: int = 30  # and the most of those
    odd_evidence: float = 0.5  # for a trait that is rare in its feed, for a beam to be tried as two
    cover_share: float = 0.7  # of a source's power, from which a later one may hide it
    retime_gain: float = 1.5  # the least that a new start or end must promise
    doubted_evidence: float = 60.0  # a source with less is tried for removal
    ending_evidence: float = 5.0  # from readings under the fit, for a search to start without a source
    over_weight: float = 0.3  # of the readings over the fit in that, which a new source may yet explain
    split_offset: float = 0.6  # of a source's length, from its centre to each half's
    split_radius: float = 0.75  # of its radius
    split_wait: int = 6  # the longest: a hidden beam shows more with every window
    plain_probability: float = 0.8  # of a name, for its beam to be no patch on a misfit
    held_probability: float = 0.95  # and for it to be held still when all that is on is searched again
    regrowth_evidence: float = 1.0  # that a beam is unlisted, for it to be grown anew with its neighbours
    regrown_beams: int = 3  # the most at once
    pattern_lag: float = 6.0  # of the present beams under another pattern, beyond which it gets no search
    pattern_wait: int = 120  # the longest, while a beam is plainly named
    odd_pattern_wait: int = 48  # and while none is
    ring_places: int = 6  # about a beam, that are screened for a hidden one
    ring_radius: float = 0.9  # of its own
    hidden_sigmas: float = 2.5  # of the score test, for one to be fitted
    hidden_shares: tuple[float, float] = (0.1, 0.6)  # of its peak, between which a hidden beam starts
    # The correlation of two sources' shares of the power, for them to be regrown together.
    overlap: float = 0.1
    same_spot_km: float = 40.0  # a source that replaces one this near keeps its track


TUNING = Tuning()
