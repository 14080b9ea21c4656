"""The part of `tuning.Tuning` for wide beams. A pair is a prior's mean and spread, unless it says not."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PassTuning:
    """How passes are parted, fitted and named. Prices and evidence are in nats."""

    # What is kept.
    span_s: float = 1800.0  # of history: the longest low pass, and some floor before it
    row_s: float = 10.0  # power is averaged over this long, which is short beside any antenna's lobes
    line_s: float = 5.0  # a burst's packets share their errors, so one stands for all in this long
    line_gap_ppm: float = 3.0  # frequencies further apart within that time are different lines
    lines_at_once: int = 3  # the most from one station in that time
    forget_s: float = 30 * 86_400.0  # of silence, after which a station is new again
    review_s: float = 15.0  # a pass changes slowly, so windows in between only move the satellites
    held_rivals: int = 12  # stay candidates for a pass after they have left the sky

    # The floor.
    least_rise_db: float = 1.0  # with the next, how far over its floor a reading is loud
    rise_sigmas: float = 2.5
    floor_drift_db_s: float = 0.2 / 60  # anything slower is the floor moving
    flat_s: float = 30.0  # a floor has been seen once the lowest readings stay level this long
    flat_db: float = 0.4  # within this, and their noise
    floor_doubt_db: float = 0.4
    unseen_floor_db: tuple[float, float] = (6.0, 4.0)  # under the lowest reading, until one is seen

    # Passes.
    least_rows: int = 3  # of loud power at one station, for a pass
    least_lines: int = 3  # for a curve: any two lie on some satellite's
    most_curves: int = 4  # on one channel at one time
    quiet_gap_s: float = 90.0  # at the floor, that ends a pass: nulls and switched gaps are shorter
    silent_gap_s: float = 300.0  # with no report or line, that does: packets are often lost
    beam_hold_s: float = 30.0  # for which a beam outlasts its signal
    valley_db: float = 3.0  # a dip this deep may be where one satellite hands over to the next
    cut_price: float = 3.0  # of a second pass following at once
    cut_margin_s: float = 150.0  # the least on each side of such a cut, which is never undone
    fit_stations: int = 24  # with the next three, these bound the work of one fit
    power_stations: int = 6  # more would leave each too few samples to show its antenna and its horizon
    fit_lines: int = 160
    fit_powers: tuple[int, int] = (32, 120)  # for one station, and for all
    shown_samples: int = 90  # in an update

    # Who transmits: a Chinese restaurant process over the satellites, with a share passed to their kin.
    novelty: float = 3.0  # passes' worth of belief that the next is from a satellite not yet heard
    stray_share: float = 0.28  # of those, that the catalogue lacks and that fly on their own
    companion_share: float = 0.27  # unlisted ones in line with a listed one, for each, as after a launch
    lone_companion: float = 0.4  # of that, for a satellite with no listed one alongside
    companion_shift_s: float = 60.0  # how far a companion is; less by the number alongside
    alongside_km: float = 3000.0
    kin_share: float = 0.5  # of a heard satellite's credit, that goes to all of its shell
    kin_inclination_deg: float = 1.0  # a shell's orbits agree within both of these
    kin_motion_rev_day: float = 0.15
    channel_memory: float = 0.98  # for each pass
    remembered: int = 200  # satellites, for a channel
    local_share: float = 0.3  # against 1 for a satellite: a burst, a drifting floor, a steady carrier
    view_share: float = 0.05  # of all low satellites, that a place has above its horizon
    view_weight: float = 10.0  # satellites' worth of trust in that, against the count in view
    stray_margin: float = 10.0  # by which unknown orbits are made likelier, for any probability over the next
    unsure_probability: float = 0.85
    most_probability: float = 0.99  # the model itself may be wrong

    # Orbits.
    shift_s: tuple[float, float, float] = (0.7, 0.25, 0.02)  # along the track: a + b·days + c·days² of age
    manoeuvre: tuple[float, float] = (0.25, 6.0)  # the share moved by a burn or a storm, and the factor
    drag_height_km: tuple[float, float] = (550.0, 90.0)  # where c holds, and the fall that raises it e-fold
    across_km: tuple[float, float] = (1.0, 0.15)  # any other way: a + b·days
    companion_km: float = 8.0  # a companion's, likewise
    height_km: tuple[float, float] = (680.0, 0.33)  # of an unlisted satellite: median, and the log's spread
    trial_orbits: int = 16_384  # spread evenly over all that could pass
    kept_orbits: int = 400  # of those that are up at the right times
    fitted_trials: int = 48  # of these, that suit the lines best
    horizon_deg: tuple[float, float] = (-2.5, 1.0)  # the lowest that is heard, with diffraction and masts

    # Frequency, in parts per million. A triple is a Student-t prior's scale and degrees of freedom.
    line_noise_ppm: float = 0.3  # a first guess
    noise_weight: float = 2.0  # lines' worth of trust in the channel's figure
    noise_memory: float = 40.0  # and against a new pass's, when that figure is revised
    noise_range_ppm: tuple[float, float] = (0.03, 6.0)  # under the least, errors of the model take over
    line_dof: float = 4.0
    spurious_ppm: float = 100.0  # the span over which stray values fall
    finding_odds: float = 0.25  # of a line being the curve's, while other curves may still be among them
    naming_odds: float = 4.0  # and once they are taken out
    screen_ppm: float = 1.0  # the tolerance of a first look, before any fit
    screen_bins: int = 128  # of that width, about the commonest frequency
    carrier_ppm: tuple[float, float] = (0.4, 1.0)  # of a satellite about its channel's: scale and tail
    new_carrier_ppm: float = 20.0  # of a channel not yet heard, about its lines
    oscillator_ppm: tuple[float, float] = (4.0, 2.0)  # of a station not yet heard: scale and tail
    oscillator_step_ppm: float = 0.2  # from one pass to the next
    drift_ppm: tuple[float, float] = (0.15, 1.5)  # of the carrier in `drift_s`: scale and tail
    station_drift_ppm: tuple[float, float] = (0.08, 2.0)  # and of an oscillator
    drift_s: float = 300.0
    wander_ppm: float = 0.05  # of each of the slow waves that no drift describes
    wander_periods_s: tuple[float, ...] = (700.0, 300.0)
    fitted_listed: tuple[int, int] = (6, 24)  # the best of the first look, in finding and in naming
    fit_steps: tuple[int, int] = (7, 12)  # likewise
    companions: tuple[int, int] = (3, 8)  # likewise: of the best, whose companions and manoeuvres are weighed
    draws: int = 6  # from a fitted orbit's doubt, over which power is averaged
    hopeless: float = 12.0  # a hypothesis this far behind on frequency is not weighed on power

    # Power, in dB. Gains are of a station's antenna unless they say otherwise.
    level_db: float = 30.0  # nothing is known of a transmitter's power
    gain_db: float = 6.0
    exponent: tuple[float, float] = (0.6, 0.55)  # of the sine of elevation, for all stations together
    own_exponent: float = 0.35
    diffraction_db_deg: tuple[float, float] = (4.0, 2.0)  # lost for each degree under the horizon
    grazing_deg: float = 0.5  # over which that loss sets in
    ground: tuple[float, float] = (0.5, 0.35)  # how fully the ground's reflection shows
    ground_deg: float = 12.0  # under about this elevation
    zenith_db: tuple[float, float] = (0.0, 3.5)  # a whip is deaf overhead, and a patch is best there
    tilt_db: float = 1.75  # towards any side
    axis_db: float = 2.5  # a dipole is deaf off its ends
    # Open, behind a skyline, and with strong lobes: each one's share, and factors on gains and on shadows.
    sites: tuple[tuple[float, float, float], ...] = ((0.45, 1.0, 0.15), (0.4, 1.0, 1.0), (0.15, 3.0, 1.0))
    null_s: float = 60.0  # the longest flank of a dip that is taken for a null
    skylines_deg: tuple[float, ...] = (2.5, 6.0, 13.0)  # hills, trees, houses; apart for rising and setting
    shadow_db: tuple[float, float] = (-1.5, 5.0)  # under each
    skyline_blur: float = 0.22  # of its height
    skyline_deg: float = 3.0  # a typical one
    skyline_s: tuple[float, float] = (14.0, 30.0)  # by which it moves a steep flank, and over how long
    lobes: tuple[float, float] = (1.3, 110.0)  # the spread of slow ripple, and its time in seconds
    fading_db: tuple[float, ...] = (0.4, 1.0, 2.0, 4.0, 7.0)  # those that are tried, of fast ripple
    fading_s: float = 30.0
    common_ripple: float = 0.5  # of the variance: the satellite's own antenna is the same for all
    least_noise_db: float = 0.3
    jump_db: float = 2.5  # beyond the trend, between two samples, for the transmitter to have switched
    power_dof: float = 12.0  # Student-t process: the ripple's scale is in doubt too
    abrupt_db: float = 5.0  # over the floor at once: it was switched on, or came over the skyline
    switch_s: float = 600.0  # between a transmitter's switchings
    deaf_share: float = 0.25  # of stations that miss a pass which is high in their sky
    most_silent: int = 3  # such misses count no further, since they may have one cause
    # Power of no satellite: a share of its range in dB, and its time in seconds.
    local_forms: tuple[tuple[float, float], ...] = ((0.03, 60.0), (1.0, 900.0), (0.6, 150.0), (0.4, 40.0))
    antenna_memory: float = 0.7  # of what one pass says of an antenna: other passes cross other lobes

    # Station health.
    missed_passes: int = 2  # in a row, that a neighbour heard well, for a station to be deaf
    neighbour_km: float = 300.0
    heard_well_db: float = 10.0  # over the floor
    hot_db: float = 15.0  # of a floor over the median of three stations or more
