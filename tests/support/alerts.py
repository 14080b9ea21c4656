"""Updates with chosen sources, played through the alerts."""

import msgspec
import numpy as np
from scipy.ndimage import gaussian_filter

from streamrm.config.alerts import AlertsConfig
from streamrm.config.feed import FeedConfig
from streamrm.estimation.findings import Beam, Pass, Samples, Shape, Transmitter
from streamrm.estimation.model.field import Field
from streamrm.radiomap.alerts import AlertState, advance_alerts
from streamrm.radiomap.coverage import measure_coverage
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.sky.geometry import bbox_axes_deg, to_ecef_m
from streamrm.times import NS_PER_S, from_rfc3339, to_rfc3339

BOX = (0.0, -3.0, 8.0, 3.0)
START_NS = from_rfc3339("2026-06-20T12:00:00Z")
HEIGHT_KM = 550.0
FLOOR_DBM = -110.0
FIELD_SIDE = 48


def beam(lat_deg=0.0, lon_deg=4.0, peak_dbm=-93.0, *, track="1", norad_id=100, tilt_deg=0.0, **others):
    """Its satellite is overhead, or `tilt_deg` of latitude to the south."""
    defaults = {"name": f"SAT-{norad_id}", "probability": 0.99, "width_deg": 8.0, "pattern": "airy"}
    return Beam(
        track=track,
        norad_id=norad_id,
        lat_deg=lat_deg,
        lon_deg=lon_deg,
        peak_dbm=peak_dbm,
        satellite_ecef_m=tuple(to_ecef_m(lat_deg - tilt_deg, lon_deg, HEIGHT_KM * 1e3).tolist()),
        element_epoch="2026-06-20T00:00:00Z",
        **defaults | others,
    )


def ellipse(lat_deg, lon_deg, widths_deg, turn_deg=0.0, **others):
    """The shape of a beam from straight above this place."""
    cosine, sine = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    matrix = np.array([[cosine, sine], [-sine, cosine]]) / np.sin(np.radians(widths_deg) / 2)[:, None]
    origin_ecef_m = tuple(to_ecef_m(lat_deg, lon_deg, HEIGHT_KM * 1e3).tolist())
    return Shape(origin_ecef_m=origin_ecef_m, matrix=tuple(matrix.ravel().tolist()), **others)


def transmitter(lat_deg=0.0, lon_deg=4.0, peak_dbm=-75.0, *, track="g1", **others):
    """By default it reaches -103 dBm out to 43 km."""
    defaults = {"error_km": 7.2, "probability": 0.98, "exponent": 3.0, "core_km": 5.0}
    return Transmitter(track=track, lat_deg=lat_deg, lon_deg=lon_deg, peak_dbm=peak_dbm, **defaults | others)


def a_pass(track="1", start_s=0, end_s=100, norad_id=100, **others):
    defaults = {"name": f"SAT-{norad_id}", "probability": 0.99, "unlisted_probability": 0.0}
    start, end = (to_rfc3339(START_NS + time_s * NS_PER_S) for time_s in (start_s, end_s))
    samples = Samples(station=("a", "a"), time_s=(0, 1), rss_dbm=(None, -121.5), frequency_hz=(4e8, None))
    return Pass(track=track, start=start, end=end, norad_id=norad_id, samples=samples, **defaults | others)


def field(excess_db, error_db=1.0):
    """From a number, or the values at its nodes."""
    return Field.of(*(np.broadcast_to(values, (FIELD_SIDE, FIELD_SIDE)) for values in (excess_db, error_db)))


def bump_db(lat_deg=0.0, lon_deg=4.0, height_db=15.0, radius_km=50.0, bbox=BOX):
    lats, lons = bbox_axes_deg(bbox, FIELD_SIDE, FIELD_SIDE)
    distance_km = np.linalg.norm(to_ecef_m(lats[:, None], lons) - to_ecef_m(lat_deg, lon_deg), axis=-1) / 1e3
    return height_db * np.exp(-((distance_km / radius_km) ** 2) / 2)


def rough_db(seed):
    """As under many small beams: 5 to 25 dB all over, with little in common two or three nodes apart."""
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(FIELD_SIDE, FIELD_SIDE)), 1.2)
    return 5 + 20 * (noise - noise.min()) / np.ptp(noise)


def coverage(bbox=BOX, *, without_km=0.0, around=(0.0, 4.0)):
    """Of stations all over the box, but for those near one place."""
    lat_deg, lon_deg = bbox_axes_deg(bbox, 48, 48)
    stations_ecef_m = to_ecef_m(lat_deg[:, None], lon_deg).reshape(-1, 3)
    distance_km = np.linalg.norm(stations_ecef_m - to_ecef_m(*around), axis=1) / 1e3
    return measure_coverage(bbox, stations_ecef_m[distance_km >= without_km], 30.0)


class Player:
    """Keeps the state in its stored form, so every test also restarts between windows."""

    def __init__(self, bbox=BOX, *, hotspot_dbm=-103.0, watch=(), window_s=1.0, **rules):
        config = FeedConfig(
            bbox=bbox, window_s=window_s, hotspot_dbm=hotspot_dbm, alerts=AlertsConfig(**rules)
        )
        self.feed = Feed("ku", config, {}, tuple(watch))
        self.coverage = coverage(bbox)
        self.state, self.hotspots, self.events = AlertState(), (), []
        self.time_ns, self.start = START_NS, "warm"

    def play(self, *sources, windows=1, status="ok"):
        """The short types of the events that these windows give. A source may also be a field or a pass."""
        before = len(self.events)
        for _ in range(windows):
            self.update = self._update(sources, status)
            state, self.hotspots, events = advance_alerts(self.state, self.update, self.feed)
            self.state = msgspec.msgpack.decode(msgspec.msgpack.encode(state), type=AlertState)
            self.events += events
        return self.kinds[before:]

    @property
    def kinds(self):
        return [event.type.rpartition(".")[2] for event in self.events]

    def _update(self, sources, status):
        start_ns, self.time_ns = self.time_ns, self.time_ns + self.feed.config.window_ns
        update = Update(
            feed=self.feed.name,
            window_start=to_rfc3339(start_ns),
            window_end=to_rfc3339(self.time_ns),
            status=status,
            start=self.start,
            stations=300,
            beams=tuple(each for each in sources if isinstance(each, Beam)),
            transmitters=tuple(each for each in sources if isinstance(each, Transmitter)),
            passes=tuple(each for each in sources if isinstance(each, Pass)),
            field=next((each for each in sources if isinstance(each, Field)), None),
            floor_dbm=FLOOR_DBM,
            bbox=self.feed.config.bbox,
            coverage=self.coverage,
            version="0",
        )
        points = {p.name: RadioMap(update).at(p.lat_deg, p.lon_deg) for p in self.feed.watch}
        return msgspec.structs.replace(
            update,
            watch={name: point.power_dbm for name, point in points.items()},
            watch_total={name: point.total_dbm for name, point in points.items()},
        )

    def skip(self, seconds):
        self.time_ns += round(seconds * NS_PER_S)
