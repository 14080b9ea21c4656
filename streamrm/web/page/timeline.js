// The slider over some windows, with the strongest power drawn behind it: the newest, or those around a moment.

import { getJson } from "./api.js";
import { byId, setText } from "./dom.js";
import { dateAndClock, dbm } from "./format.js";
import { holes, stairs } from "./trace.js";

const WINDOWS_KEPT = 300;
const LISTED_AHEAD_WINDOWS = 15;
const EDGE_WINDOWS = 10; // letting go of the slider this near an end fetches the windows beyond it

function drawTrace(windows) {
  const { path, top } = stairs(windows.map(({ peak_dbm }) => peak_dbm));
  const [power, missing] = byId("trace").children;
  power.setAttribute("d", path);
  missing.setAttribute("d", holes(windows, ({ blind }) => blind));
  setText(byId("trace-peak"), top > -Infinity ? `Up to ${dbm(top)}` : "");
}

/** The address follows the moment, so that it can be sent to someone. */
function showInAddress(feed, time) {
  const query = new URLSearchParams(time === null ? { feed } : { feed, at: time });
  history.replaceState(null, "", `?${query}`.replaceAll("%3A", ":"));
}

/** `onChange` is called whenever another window should be shown, or the windows have changed. */
export function createTimeline({ feed, window_s }, onChange) {
  const slider = byId("slider");
  const fetchTrace = (asked) => getJson(`page/traces/${feed}`, { ...asked, limit: WINDOWS_KEPT });
  let windows = [];
  let chosen = new URLSearchParams(location.search).get("at"); // null follows the newest window
  let live = chosen === null; // whether `windows` end with the newest
  let turn = 0; // a slow answer must not undo a later choice

  const wanted = () => chosen ?? windows.at(-1)?.time ?? null;
  const holds = (window, time) => {
    const into_ms = Date.parse(time) - Date.parse(window.time);
    return into_ms >= 0 && into_ms < window_s * 1000;
  };

  /** The time that the slider spans, as a route takes it. */
  function period(until_ms = Infinity) {
    if (windows.length === 0) return null;
    const [start_ms, last_ms] = [windows[0], windows.at(-1)].map(({ time }) => Date.parse(time));
    const end_ms = Math.min(last_ms + window_s * 1000, until_ms > start_ms ? until_ms : Infinity);
    return { from: windows[0].time, to: new Date(end_ms).toISOString() };
  }

  function show() {
    const index = windows.findIndex((window) => window.time === wanted());
    slider.max = Math.max(windows.length - 1, 0);
    slider.value = Math.max(index, 0);
    slider.setAttribute("aria-valuetext", index < 0 ? "No window yet" : dateAndClock(wanted()));
    byId("follow").disabled = chosen === null;
    onChange();
  }

  function keep(some) {
    windows = some.slice(-WINDOWS_KEPT);
    drawTrace(windows);
    show();
  }

  /** With `nearest`, a time that no window holds leads to the next that there is. */
  async function jump(time, nearest = false) {
    const own = ++turn;
    const near = await fetchTrace({ at: time }).catch(() => []); // the window's own request will say why
    if (own !== turn) return;
    const next = () => near.find((window) => Date.parse(window.time) > Date.parse(time)) ?? near.at(-1);
    chosen = (near.find((window) => holds(window, time)) ?? (nearest ? next() : null))?.time ?? time;
    live = false;
    showInAddress(feed, chosen);
    keep(near);
  }

  /** What Redis holds comes first, so that an archive that is slow cannot hold up the map. */
  async function follow() {
    const own = ++turn;
    const recent = await fetchTrace({});
    if (own !== turn) return;
    live = true;
    keep(recent);
    if (recent.length === 0 || recent.length === WINDOWS_KEPT) return;
    fetchTrace({ at: recent.at(-1).time }).then(
      (near) => own === turn && keep([...near.filter((w) => Date.parse(w.time) < Date.parse(windows[0].time)), ...windows]),
      () => {},
    );
  }

  async function extend(time) {
    if (!live || Date.parse(time) <= Date.parse(windows.at(-1)?.time)) return;
    const own = turn;
    const newer = await fetchTrace({ after: time }); // all that a backlog has brought since
    if (own !== turn) return;
    const all = [...windows, ...newer];
    live = chosen === null || all.slice(-WINDOWS_KEPT).some((window) => window.time === chosen);
    if (live) keep(all);
  }

  slider.oninput = () => {
    const index = slider.valueAsNumber;
    chosen = live && index >= windows.length - 1 ? null : (windows[index]?.time ?? chosen);
    show();
  };
  slider.onchange = () => {
    showInAddress(feed, chosen);
    const early = slider.valueAsNumber < EDGE_WINDOWS && windows.length === WINDOWS_KEPT;
    const late = !live && slider.valueAsNumber >= windows.length - EDGE_WINDOWS;
    if (chosen !== null && (early || late)) jump(chosen);
  };
  byId("follow").onclick = () => {
    chosen = null;
    showInAddress(feed, null);
    if (live) show();
    follow().catch(() => {}); // the status says that the service is away
  };

  return {
    wanted,
    jump,
    extend,
    windows: () => windows,
    isFollowing: () => chosen === null,
    isLive: () => live,
    period,
    /** The same, but in the past only to a little beyond the moment, whose entries then head a list. */
    listed: () => period(live ? Infinity : Date.parse(chosen) + LISTED_AHEAD_WINDOWS * window_s * 1000),
    /** On each new connection. */
    load: () => (live || chosen === null ? follow() : jump(chosen)),
  };
}
