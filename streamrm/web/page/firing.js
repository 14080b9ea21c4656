// What is over its threshold in the window shown, and which alerts are muted now.

import { getJson } from "./api.js";
import { byId, element, fill } from "./dom.js";
import { count, dateAndClock, dbm } from "./format.js";

const MOST_NAMED = 3;
const MUTES_INTERVAL_MS = 5000;

const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const row = (words, value) => element("li.row.over", element("strong", words), element("strong", value));

/** `points` are the watch points with their readings. No data is never called clear. */
export function showFiring(update, points, { hotspot_dbm }) {
  const over = points.filter((point) => point.over).sort((a, b) => b.power - a.power);
  const unknown = points.filter((point) => !point.known && point.threshold_dbm !== null);
  const rows = over.slice(0, MOST_NAMED).map(({ name, power }) => row(name, dbm(power)));
  if (over.length > MOST_NAMED) rows.push(row(`and ${counted(over.length - MOST_NAMED, "more point")}`, ""));
  if (update.hotspots.length > 0) {
    const peak_dbm = Math.max(...update.hotspots.map((hotspot) => hotspot.peak_dbm));
    rows.push(row(counted(update.hotspots.length, "hotspot"), `up to ${dbm(peak_dbm)}`));
  }
  if (update.coverage === null) rows.push(element("li.detail", "Unknown: this window has no estimate"));
  else if (unknown.length > 0) rows.push(element("li.detail", `Unknown at ${counted(unknown.length, "watch point")}`));
  const watched = hotspot_dbm !== null || points.some((point) => point.threshold_dbm !== null);
  if (rows.length === 0) rows.push(element("li.detail", watched ? "Nothing in this window" : "No threshold is set"));
  fill(byId("firing-list"), rows);
}

function muteRow({ watch, satellite, hook, until, reason }) {
  const scope = [watch, satellite && `satellite ${satellite}`].filter(Boolean).join(", ") || "everything";
  return element(
    "li",
    element("strong", `Muted: ${scope}${hook ? `, for hook ${hook}` : ""}`),
    ` until ${dateAndClock(until)}: ${reason}`,
  );
}

export async function followMutes(feed) {
  // If the service is away, the status says so, and the mutes stay as they were.
  const mutes = document.hidden ? null : await getJson(`api/feeds/${feed}/mutes`).catch(() => null);
  if (mutes) fill(byId("mutes"), mutes.map(muteRow));
  setTimeout(() => followMutes(feed), MUTES_INTERVAL_MS);
}
