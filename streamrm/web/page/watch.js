// Watch points on the map and in the panel.

import { byId, element, fill } from "./dom.js";
import { count, dbm } from "./format.js";

const MOST_LISTED = 4;

function reading({ power, known }) {
  if (!known) return "unknown";
  return power === null ? "quiet" : dbm(power);
}

function row(point) {
  const limit = point.over && element("span.detail", ` over ${dbm(point.threshold_dbm)}`);
  return element(
    "li.row",
    element("span", point.name, limit),
    element(point.over ? "strong.over" : "span", reading(point)),
  );
}

function showList(points) {
  const strength = (point) => (point.power ?? -999) + 1000 * point.over;
  const listed = points.toSorted((a, b) => strength(b) - strength(a)).slice(0, MOST_LISTED);
  const more = points.length - listed.length;
  fill(byId("watch"), [
    ...listed.map(row),
    ...(more ? [element("li.detail", `and ${count(more)} more on the map`)] : []),
  ]);
}

export function createWatch({ map, locate }, watch) {
  const icon = L.divIcon({ className: "watch-point", iconSize: [12, 12] });
  const points = watch.map((point) => ({ ...point, power: null, known: false, over: false }));
  const markers = points.map((point) =>
    L.marker(locate(point), { icon, keyboard: false, bubblingMouseEvents: true })
      .bindTooltip(() => element("div", element("strong", point.name), `: ${reading(point)}`))
      .addTo(map),
  );
  byId("watch").parentElement.hidden = points.length === 0;

  return function show({ update, watch_known }) {
    points.forEach((point, index) => {
      point.power = Object.hasOwn(update.watch_total, point.name) ? update.watch_total[point.name] : null;
      point.known = watch_known[index];
      point.over = point.known && (point.power ?? -Infinity) >= (point.threshold_dbm ?? Infinity);
      markers[index].getElement().classList.toggle("exceeded", point.over);
    });
    showList(points);
  };
}
