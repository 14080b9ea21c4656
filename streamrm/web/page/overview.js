// The timeline over all that is kept, or over the day or hour around the moment shown.

import { coalesced, getJson } from "./api.js";
import { byId, setText } from "./dom.js";
import { dbm, minute } from "./format.js";
import { holes, stairs } from "./trace.js";

const REFRESH_MS = 20000;

/** Returns the function that tells it which moment is shown, or null for none. */
export function createOverview({ feed, watch }, timeline) {
  const [slider, span, series] = ["overview-slider", "overview-span", "overview-series"].map(byId);
  const [power, missing, threshold] = byId("overview-trace").children;
  series.append(...watch.map(({ name }, index) => new Option(name, index)));
  series.hidden = watch.length === 0;
  let [overview, shown_ms, dragging, fetched_ms] = [null, NaN, false, 0];

  function placeSlider() {
    if (overview === null || dragging) return;
    const [start_ms, end_ms] = [Date.parse(overview.start), Date.parse(overview.end)];
    slider.value = Math.floor(((shown_ms - start_ms) / (end_ms - start_ms)) * overview.steps.length);
  }

  function draw() {
    const limit_dbm = watch[series.value]?.threshold_dbm ?? null;
    const { path, top, depth } = stairs(overview.steps.map((step) => step?.peak_dbm), limit_dbm);
    power.setAttribute("d", path);
    missing.setAttribute("d", holes(overview.steps, (step) => step === null));
    threshold.setAttribute("d", limit_dbm === null ? "" : `M0 ${depth(limit_dbm)}H1`);
    slider.max = overview.steps.length - 1;
    setText(byId("overview-start"), minute(overview.start));
    setText(byId("overview-peak"), top > -Infinity ? `Up to ${dbm(top)}` : "");
    setText(byId("overview-end"), minute(overview.end));
    placeSlider();
  }

  const refresh = coalesced(async () => {
    fetched_ms = Date.now();
    const length_ms = span.value * 1000;
    const from_ms = shown_ms - length_ms * (timeline.isFollowing() ? 1 : 0.5);
    const edge = (time_ms) => (length_ms > 0 && shown_ms ? new Date(time_ms).toISOString() : null);
    const asked = { from: edge(from_ms), to: edge(from_ms + length_ms), watch: watch[series.value]?.name ?? null };
    try {
      overview = (await getJson(`page/overviews/${feed}`, asked)) ?? overview;
      if (overview !== null) draw();
    } catch (error) {
      setText(byId("overview-peak"), `Out of date: ${error.message}`);
    }
  });

  span.onchange = series.onchange = refresh;
  slider.oninput = () => (dragging = true);
  slider.onchange = async () => {
    const steps = overview?.steps ?? [];
    const step = steps.slice(slider.valueAsNumber).find(Boolean) ?? steps.findLast(Boolean);
    if (step) await timeline.jump(step.time, true);
    dragging = false;
  };
  byId("go-to").onchange = ({ target }) => target.value && timeline.jump(new Date(`${target.value}Z`).toISOString(), true);

  return function show(time) {
    shown_ms = Date.parse(time);
    slider.setAttribute("aria-valuetext", time === null ? "No window yet" : minute(time));
    const outside = overview === null || shown_ms < Date.parse(overview.start) || shown_ms >= Date.parse(overview.end);
    const due = timeline.isFollowing() && overview !== null ? Date.now() - fetched_ms > REFRESH_MS : outside;
    if (due) refresh();
    placeSlider();
  };
}
