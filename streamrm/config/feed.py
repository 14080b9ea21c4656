"""A feed: one region on one channel."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from streamrm.config.alerts import AlertsConfig
from streamrm.config.inputs import InputConfig
from streamrm.config.section import Section


class FeedConfig(Section, frozen=True, kw_only=True):
    bbox: tuple[float, float, float, float]  # west, south, east, north; west > east crosses 180°
    band: Annotated[str, Meta(max_length=200)] | None = None  # in the user's words, for evidence reports
    stations: Path | None = None
    watch: Path | None = None
    window_s: Annotated[float, Meta(ge=0.1, le=600)] = 1.0
    lateness_s: Annotated[float, Meta(ge=0, le=3600)] = 2.0
    min_elevation_deg: Annotated[float, Meta(ge=0, lt=90)] = 25.0
    max_off_nadir_deg: Annotated[float, Meta(gt=0, le=90)] = 90.0  # the paper's ψmax
    min_visible_stations: Annotated[int, Meta(ge=1)] = 1  # the paper's Mmin
    width_deg: tuple[float, float] = (4.0, 20.0)
    pattern: str = "auto"
    range_loss: bool | Literal["auto"] = "auto"
    max_beams: Annotated[int, Meta(ge=1, le=32)] = 12
    hotspot_dbm: Annotated[float, Meta(ge=-250, le=100)] | None = None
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
        return round(self.window_s * 1e6) * 1000
