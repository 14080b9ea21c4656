// The slider over recent windows, with the strongest power drawn behind it.

import { byId, setText } from "./dom.js";
import { dateAndClock, dbm } from "./format.js";

export const WINDOWS_KEPT = 300;
const TRACE_SPAN_DB = 30;

function drawTrace(windows) {
  const top = Math.max(...windows.map(({ peak_dbm }) => peak_dbm ?? -Infinity));
  const last = Math.max(windows.length - 1, 1);
  const steps = windows.map(({ peak_dbm }, index) => {
    const depth = peak_dbm === null ? 1 : Math.min((top - peak_dbm) / TRACE_SPAN_DB + 0.1, 1);
    return `V${depth.toFixed(3)}H${((index + 0.5) / last).toFixed(4)}`;
  });
  byId("trace").firstElementChild.setAttribute("d", `M0 1${steps.join("")}V1Z`);
  setText(byId("trace-peak"), top > -Infinity ? `Up to ${dbm(top)}` : "");
}

/** `onChange` is called whenever another window should be shown. */
export function createTimeline(onChange) {
  const slider = byId("slider");
  let windows = [];
  let chosen = null; // null follows the newest window

  const wanted = () => chosen ?? windows.at(-1)?.time ?? null;

  function choose(time) {
    chosen = time;
    const index = windows.findIndex((window) => window.time === wanted());
    slider.max = Math.max(windows.length - 1, 0);
    slider.value = Math.max(index, 0);
    slider.setAttribute("aria-valuetext", wanted() ? dateAndClock(wanted()) : "No window yet");
    byId("follow").disabled = chosen === null;
    onChange();
  }

  function keep(recent) {
    windows = recent.slice(-WINDOWS_KEPT);
    drawTrace(windows);
    choose(chosen);
  }

  slider.oninput = () =>
    choose(slider.valueAsNumber < windows.length - 1 ? windows[slider.valueAsNumber].time : null);
  byId("follow").onclick = () => choose(null);

  return {
    wanted,
    isFollowing: () => chosen === null,
    choose,
    lacks: (time) => windows.length === 0 || Date.parse(time) > Date.parse(windows.at(-1).time),
    reset: keep,
    extend: (newer) => keep([...windows, ...newer]),
  };
}
