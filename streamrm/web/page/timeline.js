// The slider over recent windows, with the strongest power drawn behind it.

import { byId } from "./dom.js";
import { dateAndClock } from "./format.js";

export const WINDOWS_KEPT = 300;
const TRACE_SPAN_DB = 30;

// An update that an earlier release stored has no `transmitters`.
const summary = ({ window_start, beams, transmitters = [], hotspots }) => ({
  time: window_start,
  peak: Math.max(
    ...[...beams, ...transmitters, ...hotspots.filter(({ state }) => state === "active")].map(
      ({ peak_dbm }) => peak_dbm,
    ),
  ),
});

function drawTrace(windows) {
  const top = Math.max(-999, ...windows.map(({ peak }) => peak));
  const last = Math.max(windows.length - 1, 1);
  const steps = windows.map(({ peak }, index) => {
    const depth = Math.min((top - peak) / TRACE_SPAN_DB + 0.1, 1);
    return `V${depth.toFixed(3)}H${((index + 0.5) / last).toFixed(4)}`;
  });
  byId("trace").firstElementChild.setAttribute("d", `M0 1${steps.join("")}V1Z`);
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
    reset: (updates) => keep(updates.map(summary)),
    add(update) {
      if (!windows.some(({ time }) => time === update.window_start)) keep([...windows, summary(update)]);
    },
  };
}
