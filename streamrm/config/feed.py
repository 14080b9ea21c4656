"""A feed: one region on one channel."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from streamrm.config.alerts import AlertsConfig
from streamrm.config.inputs import InputConfig
from streamrm.config.section import Section


class FeedConfig(Section, frozen=True, kw_only=True):
    """`[feeds.NAME]`."""

    bbox: tuple[float, float, float, float]
    """West, south, east, north, in degrees. West > east crosses 180°."""
    band: Annotated[str, Meta(max_length=200)] | None = None
    """The band in your own words, for evidence reports."""
    stations: Path | None = None
    """The station table. Without one, every report gives its position."""
    watch: Path | None = None
    """The table of watch points."""
    window_s: Annotated[float, Meta(ge=0.1, le=600)] = 1.0
    """From 0.1 to 600. Windows start at its multiples from the Unix epoch."""
    lateness_s: Annotated[float, Meta(ge=0, le=3600)] = 2.0
    """How long a window waits for slower stations."""
    min_elevation_deg: Annotated[float, Meta(ge=0, lt=90)] = 25.0
    """Lower satellites are not candidates."""
    max_off_nadir_deg: Annotated[float, Meta(gt=0, le=90)] = 90.0
    """A satellite sees no station further from its nadir (the paper's ψmax)."""
    min_visible_stations: Annotated[int, Meta(ge=1)] = 1
    """A candidate must see so many stations (the paper's Mmin)."""
    width_deg: tuple[float, float] = (4.0, 20.0)
    """The narrowest and widest beam, as full half-power widths; for an ellipse, the geometric mean."""
    pattern: str = "auto"
    """`airy`, `array`, `s1528`, `sinc2`, or `auto` to choose by evidence. `wide` names passes instead."""
    range_loss: bool | Literal["auto"] = "auto"
    """Whether power falls with range across a beam: `true`, `false` or `auto`."""
    max_beams: Annotated[int, Meta(ge=1, le=32)] = 12
    """The most beams at once, up to 32, and the most ground transmitters."""
    hotspot_dbm: Annotated[float, Meta(ge=-250, le=100)] | None = None
    """The threshold of hotspots. Left out: no hotspots."""
    alerts: AlertsConfig = AlertsConfig()
    input: InputConfig = InputConfig()

    def __post_init__(self) -> None:
        west, south, east, north = self.bbox
        if not (-180 <= west <= 180 and -180 <= east <= 180 and west != east and -90 <= south < north <= 90):
            raise ValueError(
                "bbox must be [west, south, east, north] in degrees, with south below north and "
                "longitudes from -180 to 180 (west > east crosses 180°)"
            )
        if not 0.1 <= self.width_deg[0] <= self.width_deg[1] <= 120:
            raise ValueError("width_deg must be [narrowest, widest], from 0.1 to 120 degrees")

    @property
    def window_ns(self) -> int:
        """`window_s`, to the microsecond."""
        return round(self.window_s * 1e6) * 1000
