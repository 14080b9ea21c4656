// Watch points on the map and in the panel, each with its power over the slider's windows.

import { byId, element, fill, svg } from "./dom.js";
import { count, dbm } from "./format.js";
import { evidenceButton } from "./past.js";
import { holes, stairs } from "./trace.js";

const MOST_LISTED = 100;
const MOST_LABELLED = 30; // among more, only those over their thresholds have a name on the map

function reading({ power, known }) {
  if (!known) return "unknown";
  return power === null ? "quiet" : dbm(power);
}

function sparkline({ name, threshold_dbm }, windows, shownTime) {
  const isKnown = ({ watch }) => Object.hasOwn(watch, name);
  const { path, depth } = stairs(windows.map((window) => (isKnown(window) ? window.watch[name] : null)), threshold_dbm);
  const now = windows.findIndex(({ time }) => time === shownTime) / Math.max(windows.length - 1, 1);
  return svg(
    "svg.trace",
    { viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": true },
    svg("path.power", { d: path }),
    svg("path.missing", { d: holes(windows, (window) => !isKnown(window)) }),
    svg("path.threshold", { d: threshold_dbm === null ? "" : `M0 ${depth(threshold_dbm).toFixed(3)}H1` }),
    svg("path.now", { d: now < 0 ? "" : `M${now.toFixed(4)} 0V1` }),
  );
}

/** Its button lasts, so that a click is not lost to the next window. */
function createRow(point) {
  const [words, plot] = [element("p.row"), element("div")];
  const node = element("li", words, element("div.series", plot, evidenceButton({ watch: point.name }, point.name)));
  return function show(windows, shownTime) {
    const limit = point.over && element("span.detail", ` over ${dbm(point.threshold_dbm)}`);
    fill(words, [element("span", point.name, limit), element(point.over ? "strong.over" : "span", reading(point))]);
    fill(plot, [sparkline(point, windows, shownTime)]);
    return node;
  };
}

/** `show` returns the points with their readings. */
export function createWatch({ map, locate }, watch) {
  const points = watch.map((point) => ({ ...point, power: null, known: false, over: false }));
  const markers = points.map((point) => {
    const icon = L.divIcon({ className: "watch-point", html: element("span", point.name), iconSize: [12, 12] });
    return L.marker(locate(point), { icon, keyboard: false, bubblingMouseEvents: true })
      .bindTooltip(() => element("div", element("strong", point.name), `: ${reading(point)}`))
      .addTo(map);
  });
  const rows = new Map();
  const more = element("li.detail", `and ${count(points.length - MOST_LISTED)} more on the map`);
  byId("watch").parentElement.hidden = points.length === 0;
  map.getContainer().classList.toggle("many-watched", points.length > MOST_LABELLED);

  /** In the table's order, so that nothing moves under the pointer; of very many, the strongest. */
  function showList(windows, shownTime) {
    const strength = (point) => (point.power ?? -999) + 1000 * point.over;
    const listed = new Set(points.toSorted((a, b) => strength(b) - strength(a)).slice(0, MOST_LISTED));
    const nodes = points
      .filter((point) => listed.has(point))
      .map((point) => (rows.get(point) ?? rows.set(point, createRow(point)).get(point))(windows, shownTime));
    if (points.length > MOST_LISTED) nodes.push(more);
    if (nodes.some((node, index) => byId("watch").children[index] !== node)) byId("watch").replaceChildren(...nodes);
  }

  function show({ update, watch_known }) {
    points.forEach((point, index) => {
      point.power = Object.hasOwn(update.watch_total, point.name) ? update.watch_total[point.name] : null;
      point.known = watch_known[index];
      point.over = point.known && (point.power ?? -Infinity) >= (point.threshold_dbm ?? Infinity);
      markers[index].getElement().classList.toggle("exceeded", point.over);
    });
    return points;
  }

  return { show, showList };
}
