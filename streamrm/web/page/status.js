// Says whether what is on the map can be trusted as the present.

import { byId, setText } from "./dom.js";
import { dateAndClock, duration } from "./format.js";

const LEAST_LAG_S = 30;
const NO_ESTIMATE = {
  too_few_stations: "Too few stations reported in this window to estimate anything.",
  no_satellites: "No satellite with usable elements was in view in this window. If that lasts, renew the orbits.",
  failed: "The estimator failed on this window, so nothing is known of it.",
};

/** The pill's tone and words, and the notice over the map. The worst news comes first. */
function judge({ link, lost, problem, update, following, window_s }) {
  const shown = update ? ` This map is of ${dateAndClock(update.window_start)}.` : "";
  if (lost) return ["stale", "Offline", `No connection to the service (${lost}). Trying again.${shown}`];
  if (problem) return ["stale", "Error", `That window cannot be shown: ${problem}.${shown}`];
  if (!link) return ["", "Connecting", ""];
  if (link.age_s === null && following) return ["", "Waiting", "Waiting for the first window of reports."];
  if (link.stale && link.age_s !== null) return ["stale", "Stale", `No new data for ${duration(link.age_s)}.${shown}`];
  const notice = NO_ESTIMATE[update?.status] ?? "";
  if (!following) return ["past", "History", notice];
  if (link.lag_s > LEAST_LAG_S + 5 * window_s) return ["past", `${duration(link.lag_s)} behind`, notice];
  return ["live", "Live", notice];
}

export function showStatus(state) {
  const [tone, label, notice] = judge(state);
  setText(byId("status"), label);
  setText(byId("notice"), notice);
  byId("status").className = `pill ${tone}`;
  Object.assign(byId("notice"), { className: tone, hidden: !notice });
  document.body.classList.toggle("is-stale", tone === "stale" && state.following);
}
