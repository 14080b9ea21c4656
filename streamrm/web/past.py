"""The routes under /api that reach into the archive."""

import io
from itertools import islice

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from streamrm.radiomap.exposure import ExposureReport
from streamrm.radiomap.period import ALL_TIME, LAST_NS, Period
from streamrm.radiomap.sightings import FinalNames, SightingFilter, totals_of
from streamrm.service.evidence.case import gather_case
from streamrm.service.evidence.document import encode_report
from streamrm.service.storage.history import FeedHistory, Shortfall, blind_sentences
from streamrm.times import NS_PER_S, to_rfc3339
from streamrm.web.query import (
    context_of,
    count_of,
    feed_of,
    file_response,
    from_history,
    json_list_response,
    json_response,
    number_of,
    period_of,
    text_of,
    time_of,
)

_DEFAULT_LIMIT, _MAX_LIMIT = 100, 1000
_DEFAULT_SIGHTINGS, _MAX_SIGHTINGS = 10_000, 100_000
_DEFAULT_SIGHTINGS_NS = 86_400 * NS_PER_S
_LEAST_REPORT_NS = 3600 * NS_PER_S
_MOST_NAMED_GAPS = 20


def _noting(shortfall: Shortfall, response: Response) -> Response:
    """A list or a file has no room in its body to say what it lacks."""
    missing = shortfall.missing[:_MOST_NAMED_GAPS]
    if shortfall.missing[_MOST_NAMED_GAPS:]:
        missing[-1] = Period(missing[-1].start_ns, shortfall.missing[-1].end_ns)
    if missing:
        response.headers["Streamrm-Missing"] = ", ".join(map(str, missing))
    if shortfall.problem:
        response.headers["Streamrm-Archive"] = "unreadable"
    return response


def recent(period: Period, history: FeedHistory, length_ns: int) -> Period:
    """A period with no start is given one, `length_ns` before its end or the newest window's."""
    extent = None if period.start_ns else history.extent()
    if extent is None:
        return period
    return Period(max(min(period.end_ns, extent.end_ns) - length_ns, extent.start_ns), period.end_ns)


async def history(request: Request) -> Response:
    """The first updates of a period that has a start; otherwise the last."""
    period, after_ns = period_of(request), time_of(request, "after")
    limit = count_of(request, "limit", _DEFAULT_LIMIT, _MAX_LIMIT)
    if after_ns is not None:
        period = Period(min(max(period.start_ns, after_ns, 1), LAST_NS), period.end_ns)

    def answer(past: FeedHistory) -> Response:
        if period.start_ns:
            found = list(islice(past.stored_updates(period), limit))
        else:
            found = past.newest_updates(limit, period.end_ns)
        shortfall = past.shortfall(period) if period != ALL_TIME else Shortfall([], past.problem)
        return _noting(shortfall, json_list_response(each.data for each in found))

    return await from_history(request, answer)


async def events(request: Request) -> Response:
    """The first events of a period that has a start; otherwise the last."""
    period, limit = period_of(request), count_of(request, "limit", _DEFAULT_LIMIT, _MAX_LIMIT)

    def answer(past: FeedHistory) -> Response:
        if period == ALL_TIME:
            bodies = past.newest_events(limit)
            return _noting(Shortfall([], past.problem), json_list_response(bodies))
        found = past.events(period, limit, newest=not period.start_ns)
        return _noting(past.shortfall(period, "events"), json_list_response(each.data for each in found))

    return await from_history(request, answer)


async def sightings(request: Request) -> Response:
    """With their totals by satellite. A period with no start is a day long."""
    feed, asked = feed_of(request), period_of(request)
    limit = count_of(request, "limit", _DEFAULT_SIGHTINGS, _MAX_SIGHTINGS)
    wanted = SightingFilter(
        text_of(request, "satellite"), text_of(request, "watch"), number_of(request, "min_probability", 0.0)
    )

    def answer(past: FeedHistory) -> Response:
        period = recent(asked, past, _DEFAULT_SIGHTINGS_NS)
        found = [s for s in past.sightings(feed, period) if period.overlaps(*s.period) and wanted.passes(s)]
        shortfall = past.shortfall(period)
        body = {
            "from": to_rfc3339(period.start_ns) if period.start_ns else None,
            "count": len(found),
            "sightings": found[:limit] if asked.start_ns else found[-limit:],
            "totals": totals_of(found),
            "caveats": [*shortfall.sentences(), *blind_sentences(past.blind_ns(period))],
        }
        return _noting(shortfall, json_response(body))

    return await from_history(request, answer)


async def watch_csv(request: Request) -> Response:
    """The table that `streamrm report` writes."""
    feed, asked = feed_of(request), period_of(request)
    min_dbm = number_of(request, "min_dbm") if "min_dbm" in request.query_params else None
    report = ExposureReport(feed, min_dbm)
    # A month's report takes many minutes, so it must be asked for.
    length_ns = max(context_of(request).config.service.keep_updates * feed.config.window_ns, _LEAST_REPORT_NS)

    def answer(past: FeedHistory) -> Response:
        period, file = recent(asked, past, length_ns), io.StringIO()
        report.add(map(FinalNames(past.sightings(feed, period)).renamed, past.updates(period)))
        report.write(file)
        response = file_response(file.getvalue(), "text/csv", f"{feed.name}-watch.csv")
        if report.covered:
            response.headers["Streamrm-Period"] = str(report.covered)
        return _noting(past.shortfall(period), response)

    return await from_history(request, answer, heavy=True)


async def evidence(request: Request) -> Response:
    """The report that `streamrm evidence` writes."""
    feed, period, band = feed_of(request), period_of(request), text_of(request, "band")
    sighting, watch = text_of(request, "sighting"), text_of(request, "watch")
    simulated = request.app.state.truth_of is not None

    def answer(past: FeedHistory) -> Response:
        report = encode_report(
            gather_case(past, feed, sighting, watch, period), band=band, simulated=simulated
        )
        return file_response(report, "text/html", f"{feed.name}-evidence.html")

    return await from_history(request, answer, heavy=True)


ROUTES = [
    Route("/api/feeds/{feed}/history", history),
    Route("/api/feeds/{feed}/events", events),
    Route("/api/feeds/{feed}/sightings", sightings),
    Route("/api/feeds/{feed}/watch.csv", watch_csv),
    Route("/api/feeds/{feed}/evidence.html", evidence),
]
