"""What has changed about a hotspot since it was last announced, and whether that is worth an event."""

import math

import msgspec
from msgspec.structs import replace

from streamrm.radiomap.alerts.areas import FASTEST_KM_S, Area
from streamrm.radiomap.alerts.events import RULED_OUT_PROBABILITY
from streamrm.radiomap.alerts.outlines import distance_km
from streamrm.radiomap.alerts.sources import AreaSource, chance_of, claim_of, located, satellites_of
from streamrm.radiomap.alerts.window import AlertWindow, Place
from streamrm.radiomap.hotspot import MOSTLY, SatelliteCause, is_unlisted

_NEW_PLACE = "place"  # announced as `satellite` or `transmitter`, but held back by no rate limit
_CAUSES = {"satellite", "transmitter"}  # the reasons under `satellite_interval_s`
_SHARE_CHANGE = 0.4  # of the unexplained share, to be news
_NEAR_PEAK_DB = 3  # a source with half the peak's power mattered, however low that was


class Announced(msgspec.Struct, frozen=True):
    """A hotspot as its last event showed it."""

    time_ns: int
    peak_dbm: float
    centre: Place
    area_km2: float
    sources: tuple[AreaSource, ...]
    satellite_ns: int | None = None  # when a change of satellite or transmitter was last announced
    streaks: dict[str, int] = {}  # for how many windows in a row each reason has held
    unexplained_share: float = 0.0


def announce(area: Area, window: AlertWindow, satellite_ns: int | None = None) -> Announced:
    """The record of an area as this window's event shows it, against which changes are measured."""
    return Announced(
        window.end_ns,
        area.peak_dbm,
        area.contour.centre,
        area.contour.area_km2,
        area.sources,
        satellite_ns,
        unexplained_share=area.unexplained_share,
    )


def _still_possible(norad_id: int | None, satellite: SatelliteCause) -> bool:
    return claim_of(satellite)[0] == norad_id or chance_of(norad_id, satellite) >= RULED_OUT_PROBABILITY


def _same_satellite(a: AreaSource, b: AreaSource) -> bool:
    return bool(a.satellite and b.satellite and a.satellite.norad_id == b.satellite.norad_id)


def _is_new(source: AreaSource, others: list[AreaSource], travel_km: float = 0.0) -> bool:
    """Neither one of the others, nor one that took its place, nor one found again under a new track."""
    return not any(
        old.track == source.track
        or distance_km(old.centre, source.centre)
        < source.radius_km + travel_km * _same_satellite(old, source)
        for old in others
    )


def _renamed(
    told: Announced, area: Area, strong: list[AreaSource], window: AlertWindow, news_dbm: float
) -> bool:
    """A new name is sure, or a sure one is ruled out."""
    sure, present = window.rules.sure_probability, satellites_of(area.sources)
    named = {claim_of(old)[0] for old in satellites_of(told.sources)}
    mattered = [
        old
        for old in satellites_of(told.sources)
        if old.power_dbm >= min(news_dbm, told.peak_dbm - _NEAR_PEAK_DB)
    ]
    return any(
        probability >= sure and name not in named
        for name, probability in map(claim_of, satellites_of(strong))
    ) or any(
        probability >= sure and not any(_still_possible(name, satellite) for satellite in present)
        for name, probability in map(claim_of, mattered)
    )


def _other_transmitters(told: Announced, area: Area, strong: list[AreaSource], news_dbm: float) -> bool:
    """A strong one has come, or one that was strong has gone."""
    before, now = ([each for each in sources if each.transmitter] for sources in (told.sources, area.sources))
    return any(_is_new(new, before) for new in strong if new.transmitter) or any(
        _is_new(old, now) for old in before if old.power_dbm >= news_dbm
    )


def _is_mixed(sources: tuple[AreaSource, ...]) -> bool:
    """Of more than one kind among beams, transmitters and unexplained power."""
    return len({(each.satellite is None, each.transmitter is None) for each in sources}) > 1


def _differences(told: Announced, area: Area, window: AlertWindow, threshold_dbm: float) -> list[str]:
    rules, sources = window.rules, located(area.sources)
    # Only sources that could hold a hotspot open alone are news, so one at the margin cannot flap.
    news_dbm = threshold_dbm - rules.hysteresis_db
    strong_dbm = min(news_dbm, max(source.power_dbm for source in area.sources))
    if _is_mixed((*told.sources, *area.sources)):  # here that level is the margin: see `answerable`
        news_dbm = strong_dbm = threshold_dbm
    strong = [source for source in sources if source.power_dbm >= strong_dbm]
    own_radius_km = max(
        math.sqrt(max(told.area_km2, area.contour.area_km2) / math.pi),
        min(source.radius_km for source in area.sources),
    )
    travel_km = FASTEST_KM_S * window.seconds_since(told.time_ns)
    arrivals = [source for source in strong if _is_new(source, located(told.sources), travel_km)]
    if area.unexplained_share >= MOSTLY:  # of many unresolved beams, a few are glimpsed at every hop
        arrivals = [source for source in arrivals if source.transmitter]
    holds = {
        _NEW_PLACE: bool(arrivals),
        "satellite": bool(satellites_of(arrivals)) or _renamed(told, area, strong, window, news_dbm),
        "transmitter": _other_transmitters(told, area, strong, news_dbm),
        "unexplained": abs(area.unexplained_share - told.unexplained_share) >= _SHARE_CHANGE,
        "moved": distance_km(told.centre, area.contour.centre) >= (rules.move_km or own_radius_km),
        "stronger": area.peak_dbm - told.peak_dbm >= rules.change_db,
        "weaker": told.peak_dbm - area.peak_dbm >= rules.change_db,
    }
    return [reason for reason, held in holds.items() if held]


def _with_grown_names(told: Announced, area: Area) -> tuple[AreaSource, ...]:
    """An announced name that has since become sure is missed, when it goes, like one announced as sure."""
    surest: dict[int | None, float] = {}
    for name, probability in map(claim_of, satellites_of((*told.sources, *area.sources))):
        surest[name] = max(surest.get(name, 0), probability)

    def grown(satellite: SatelliteCause) -> SatelliteCause:
        if is_unlisted(satellite):
            return replace(satellite, unlisted_probability=surest[None])
        return replace(satellite, probability=surest[satellite.norad_id])

    return tuple(replace(old, satellite=old.satellite and grown(old.satellite)) for old in told.sources)


def review(
    told: Announced, area: Area, window: AlertWindow, threshold_dbm: float
) -> tuple[Announced, tuple[str, ...]]:
    """The reasons for a `changed` event now, if any. A change that the rate limit holds back waits."""
    rules = window.rules
    differences = _differences(told, area, window, threshold_dbm)
    streaks = {reason: told.streaks.get(reason, 0) + 1 for reason in differences}
    confirmed = {reason for reason in differences if streaks[reason] >= rules.confirm_windows}
    cause_due = confirmed & _CAUSES and (
        told.satellite_ns is None or window.seconds_since(told.satellite_ns) >= rules.satellite_interval_s
    )
    other_due = confirmed - _CAUSES and window.seconds_since(told.time_ns) >= rules.change_interval_s
    if not (_NEW_PLACE in confirmed or cause_due or other_due):
        return replace(told, streaks=streaks, sources=_with_grown_names(told, area)), ()
    satellite_ns = window.end_ns if _CAUSES.intersection(differences) else told.satellite_ns
    return announce(area, window, satellite_ns), tuple(each for each in differences if each != _NEW_PLACE)
