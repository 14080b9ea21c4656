"""The log says why reports are in no window, or in windows too short to use."""

from msgspec.structs import replace

from tests.support.service import Site, reports_of, running, until


async def test_a_late_report_is_logged_with_its_station_and_a_short_window_with_its_mend(
    tmp_path, broker, redis_server, caplog
):
    site, reports = Site(tmp_path, broker, redis_server, feed={"window_s": 0.25}), reports_of()[:200]
    async with running(site):
        await site.publish([*reports, replace(reports[0], time_ns=reports[0].time_ns - 3600 * 10**9)])
        await until(lambda: "reports are in no window" in caplog.messages)
    (record,) = [each for each in caplog.records if each.message == "reports are in no window"]
    assert (record.outcome, record.station) == ("late", reports[0].station)
    assert sum(message.endswith("set window_s = 1") for message in caplog.messages) == 1
