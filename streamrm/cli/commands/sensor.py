"""`streamrm sensor`: from a spectrum scanner's output to reports."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Tool(StrEnum):
    RTL_POWER = "rtl_power"
    HACKRF_SWEEP = "hackrf_sweep"
    SOAPY_POWER = "soapy_power"
    RTL_POWER_FFTW = "rtl_power_fftw"


def sensor(
    feed: Annotated[list[str], typer.Option(help="The feed to report to. Repeat it for several channels.")],
    station: Annotated[str, typer.Option(help="This station's name.")],
    band: Annotated[list[str], typer.Option(help="Each feed's frequencies, such as 137.2M:137.8M.")],
    tool: Annotated[
        Tool | None, typer.Option(help="The program whose output is piped in. Left out: told from its rows.")
    ] = None,
    url: Annotated[str | None, typer.Option(help="The broker, such as mqtt://127.0.0.1:1883.")] = None,
    config: Annotated[
        Path | None, typer.Option(help="A file with an [mqtt] section, in place of --url.")
    ] = None,
    to_stdout: Annotated[
        bool, typer.Option("--print", help="Print JSON Lines in place of publishing.")
    ] = False,
    offset_db: Annotated[
        float, typer.Option(min=-300, max=300, help="Added to the sum to make it dBm.")
    ] = 0.0,
    interval_s: Annotated[float, typer.Option(min=0.001, max=3600, help="Faster sweeps are averaged.")] = 1.0,
    integration_s: Annotated[
        float | None,
        typer.Option(
            min=0, max=3600, help="How long a row was measured for. Left out: the time between sweeps."
        ),
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(help="Of the rows' times. Left out: this machine's, or UTC for soapy_power.")
    ] = None,
    wait_s: Annotated[float, typer.Option(min=0, help="How long to wait for the broker at the end.")] = 60.0,
) -> None:
    """Publish each band's power and strongest line, from a scanner such as rtl_power.

    Example: rtl_power -f 137M:138M:500 -g 30 -i 1 | streamrm sensor --feed vhf --station roof
    --band 137.2M:137.8M --offset-db -90 --url mqtt://127.0.0.1:1883
    """
    from streamrm.cli import sensing
    from streamrm.errors import InputError

    if (url is not None) + (config is not None) + to_stdout != 1:
        raise InputError("say where the reports go, with one of --url, --config and --print")
    source = sensing.Source(
        feed, station, band, tool.value if tool else None, offset_db, interval_s, time_zone, integration_s
    )
    reports = sensing.sensor_reports(source)
    if to_stdout:
        sensing.print_reports(reports)
    else:
        sensing.publish_reports(reports, sensing.broker_config(url, config), wait_s)


def register(app: typer.Typer) -> None:
    app.command()(sensor)
