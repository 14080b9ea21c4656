"""What a step may spend, and what its sums cost. No clock enters a result, so both are counted.

The unit is roughly a microsecond of one fast core: the prices are estimates from profiles, good to a factor
of about two. They leave out the grouping of frequencies and the map, to which no move adds.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PaceTuning:
    """The part of `tuning.Tuning` that bounds a step's work."""

    # A window's budget, for each second of it. Much less leaves ghosts where several beams switch at once.
    budget: float = 600_000.0
    # A network too large for that gets so much for each station, and so many iterations of its whole fit.
    large_budget: tuple[float, float] = (40.0, 60.0)
    # The shares of it beyond which no more is begun, since what has been begun must still be weighed.
    search_share: float = 0.7  # no exchange in a search, and no urgent move
    patient_share: float = 0.3  # no move that can wait

    # Beyond so many stations the moves see a sample: so many anywhere, and so many more near each source.
    unsampled_stations: int = 1500
    sampled_anywhere: int = 500
    sampled_near: int = 500
    field_stations: int = 3000  # the most at which a field is tested against its neighbours

    # Prices.
    system: tuple[float, float, float] = (130.0, 70.0, 0.012)  # a fit; each source; each of its reports
    trial: tuple[float, float, float] = (25.0, 0.006, 0.013)  # a point; each report; each of a source's
    equations: tuple[float, float, float] = (40.0, 0.02, 5e-5)  # a linearisation; each report; each product
    products: tuple[float, float] = (5.0, 15.0)  # in a line at a station: for each unknown, and once
    hearing: tuple[float, float] = (0.01, 0.002)  # for each rival in a trial; for each parameter in equations
    review: tuple[float, float] = (1300.0, 3.5)  # of a name; each origin
    recast: float = 700.0  # of a probe, from its likeliest origins
