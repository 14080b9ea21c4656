"""Every number that tunes what the spot-beam tracker makes of frequency. Prices are in nats.

Frequencies are in ppm, so that one set serves every band. A low satellite's shift is up to 25 ppm either way.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class LineTuning:
    """The part of `tuning.Tuning` for frequency."""

    # Runs: a station's lines that follow on from each other.
    span_s: float = 60.0  # of the lines that are kept
    longest_point_s: float = 8.0  # over which lines are averaged: the curve bends by a tenth of the noise
    first_noise_ppm: float = 0.15
    noise_limits_ppm: tuple[float, float] = (0.03, 1.0)  # orbits are not exact, and noise is not a line
    noise_weight: float = 100.0  # lines' worth of trust in the last estimate of the noise
    slope_ppm_s: float = 0.2  # the spread of slopes: a satellite overhead gives 0.35
    bend_ppm_s2: float = 0.006  # and their wander in a second
    gate_sigmas: float = 4.0
    bridged_ppm: float = 0.7  # a run that has missed a report goes on while it is predicted this well
    spurious_weight: float = 30.0  # reports' worth of trust in the last estimate of the spurious share
    chance_link: float = 0.04  # that a spurious line falls in a run's gate

    # Traces: the runs of one carrier.
    swing_ppm: float = 16.0  # of the shift, as a smooth surface over place and time
    range_km: float = 550.0  # of that surface
    range_s: float = 73.0  # the same, at a satellite's speed
    channel_ppm: float = 60.0  # over which the lines of different sources are spread
    slack_ppm: float = 0.1  # of a run's value, for what the surface lacks
    slack_ppm_s: float = 0.003  # and of its slope
    join_price: float = 0.5  # for a run to join a trace rather than begin one
    surfaces: int = 80  # the most into which it is expanded: enough for 500 km and a minute
    run_dof: float = 8.0  # Student-t: a run may have followed two sources where their lines cross
    regroupings: int = 2  # rounds of joining traces and moving runs
    many_runs: int = 100  # of fewer, the traces are gathered anew in every window
    gathering_windows: int = 5  # and of more, at least this often
    chance_runs: int = 1  # new ones that may fit no trace without there being a new one
    traces: int = 16  # the most that are told apart

    # Oscillators.
    # The spreads of stations' offsets that are tried, from compensated crystals to plain ones.
    offsets_ppm: tuple[float, ...] = (0.6, 1.5, 4.0, 10.0, 25.0)
    offset_evidence: float = 4.0  # that a change of spread needs
    offset_windows: int = 6  # they are tried in every window until a run is as long
    offset_wait: int = 18  # and then after this many
    offset_sigmas: float = 3.0  # beyond which what a run tells of an oscillator is not believed
    drift_ppm_s: float = 5e-4  # the spread of their drifts, as of a compensated crystal that is warming up
    offset_wander_ppm: float = 1e-3  # in a second
    drift_wander_ppm_s: float = 2e-5
    forget_s: float = 86_400.0  # after which that wander has left nothing
    settling_reports: int = 5  # after a run's last line, in which what it tells is still revised

    # Origins.
    reweighed_share: float = 0.15  # by which a trace's lines must grow or shrink for it to be weighed again
    reweighed_windows: int = 5  # or else after these, which must be within `settling_reports`
    fitted_stations: int = 30  # of a trace, for its origins: more would only cost time
    tail_dof: float = 8.0  # Student-t, of a station's misfit
    carrier_ppm: float = 30.0  # about a trace's mean
    carrier_drift_ppm_s: float = 5e-4  # of a satellite's transmitter
    ground_drift_ppm_s: float = 5e-3  # and of one that may be cheap, or on the move
    shift_s: tuple[float, float] = (0.4, 0.6)  # along the track: of new elements, and for each day of age
    steered_ppm_km: float = 0.03  # the gradient left where a satellite cancels the shift at its beam's centre
    steered_price: float = 3.0  # of its doing so
    unlisted_share: float = 0.1  # in telling a satellite from a transmitter
    orbit_steps: int = 14  # of Gauss-Newton
    temperature: float = 1.2  # divides the evidence for an origin
    worst_misfit: float = 3.0  # chi-square for each point, beyond which no origin explains a trace
    origin_lag: float = 25.0  # an origin further behind the best is not weighed against the footprint
    most_kind_price: float = 40.0  # of a source whose kind cannot give its trace

    # Which trace a station hears.
    sharpness: int = 3  # the exponent on powers: 2.5 dB of antennas and floors decide close contests
    mistake: float = 0.003  # the chance that a station hears a source which the model puts far down
    repeat_exponent: float = 0.25  # on the number of a station's like reports, which share their errors
    claim: float = 4.0  # what a source gains by a hearing in its own territory, in dealing out the traces
    least_claim: float = 0.1  # in hearings, for a source to be dealt a trace
    mute_price: float = 8.0  # of a source that has no line
    shared_price: float = 8.0  # of a second source on one carrier
    stray_prices: tuple[float, float] = (4.0, 20.0)  # of a steady and a sliding trace that no source makes
    stray_hearing_price: float = 2.0  # the most of that for each hearing: a few lines may be chance
    seeded_price: float = 12.0  # of a stray trace, for a source to be tried for it
    owned_share: float = 0.5  # of a trace's hearings, that a source must win for the trace to be its own
    life_share: float = 0.3  # of the most stations that hear a trace in a row, for it to be on in another

    # What a feed learns of the beams that their traces name.
    allowed_width_weight: float = 0.7  # beams' worth of trust that widths are spread over all of `width_deg`
