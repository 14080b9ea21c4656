"""A case as one HTML file that needs nothing else: no script, no font and no server."""

import base64
import time
from functools import cache

import jinja2

import streamrm
from streamrm.radiomap.alerts.wording import name_duration, name_place, name_sighting
from streamrm.radiomap.judgement import percent
from streamrm.radiomap.pass_chart import chart_of
from streamrm.radiomap.pass_plot import encode_pass_plot
from streamrm.radiomap.plot import encode_plot
from streamrm.service.evidence.bundle import REPLAY_COMMAND, encode_bundle
from streamrm.service.evidence.case import Case, pass_in
from streamrm.service.evidence.figures import encode_fit, encode_levels, fit_of
from streamrm.service.evidence.refit import Refit
from streamrm.service.evidence.rivals import rivals_of
from streamrm.times import NS_PER_S, from_rfc3339, to_rfc3339, to_the_second

_MOST_SOURCES = 15


def _clock(moment: int | str) -> str:
    time_ns = from_rfc3339(moment) if isinstance(moment, str) else moment
    return to_the_second(to_rfc3339(time_ns)).replace("T", " ")


def _signed(value: float, form: str = ".1f") -> str:
    return format(value, form).replace("-", "−")


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "base64": lambda data: base64.b64encode(data).decode(),
        "clock": _clock,
        "duration": name_duration,
        "percent": percent,
        "signed": _signed,
    }
    return environment.get_template("report.html")


def _heard_hz(case: Case) -> tuple[float, float] | None:
    """Nine in ten of the stations' lines lie between these: some lines are noise."""
    lines_hz = sorted(each.frequency_hz for each in case.reports if each.frequency_hz is not None)
    return (lines_hz[len(lines_hz) // 20], lines_hz[-1 - len(lines_hz) // 20]) if lines_hz else None


def encode_report(case: Case, *, band: str | None = None, simulated: bool = False) -> str:
    """`band` is in the user's words, and replaces the feed's own."""
    sure_probability, sighting = case.feed.config.alerts.sure_probability, case.sighting
    heard = pass_in(case.last_update, sighting.track) if sighting and case.last_update else None
    fit, refit = None if heard else fit_of(case), Refit(case)
    return _template().render(
        case=case,
        sighting=sighting,
        name=lambda each: name_sighting(each, sure_probability),
        name_place=name_place,
        sure_probability=sure_probability,
        others=case.others[:_MOST_SOURCES],
        refit=refit,
        rivals=rivals_of(case, refit),
        heard=heard,
        heard_hz=_heard_hz(case),
        band=band or case.feed.config.band,
        simulated=simulated,
        fit=fit,
        map_png=encode_plot(case.update, case.feed),
        levels_png=encode_levels(case),
        fit_png=fit and encode_fit(fit, about_source=sighting is not None),
        pass_png=heard and encode_pass_plot(chart_of(heard, sure_probability), case.feed.name),
        bundle=encode_bundle(case),
        replay_command=REPLAY_COMMAND,
        release=streamrm.__version__,
        now_ns=int(time.time()) * NS_PER_S,
    )
