// Stations, coloured by health, on the map and in the panel.

import { byId, element, fill } from "./dom.js";
import { count, dbm } from "./format.js";

const MOST_LISTED = 8;
const MEANING = {
  sound: "healthy",
  stuck: "stuck on one value",
  hot: "reads too high",
  deaf: "reads too low",
  bursts: "local bursts",
  silent: "has gone silent",
  unheard: "not heard lately",
};

const kind = (health) => (health === "silent" || health === "unheard" ? "silent" : "faulty");

function tooltip({ station, last_rss_dbm }, health) {
  const last = last_rss_dbm !== null && element("p.detail", `Last report ${dbm(last_rss_dbm)}`);
  return element("div", element("strong", station), `: ${MEANING[health] ?? health}`, last);
}

/** The suspects of the window that is shown, which may be an old one, overrule today's. */
function healthOf(stations, update) {
  const health = new Map(stations.map((s) => [s.station, s.health === "unheard" ? "unheard" : "sound"]));
  update?.suspect_stations.forEach(({ station, reason }) => health.set(station, reason));
  return health;
}

function showList(health, update) {
  const troubled = [...health].filter(([, state]) => state !== "sound" && state !== "unheard");
  const reporting = update
    ? `${count(update.stations)} of ${count(health.size)} reported`
    : "None has reported";
  const row = ([name, state]) =>
    element(
      "li.row",
      element("span", name),
      element(`span.${kind(state) === "faulty" ? "wrong" : "detail"}`, MEANING[state] ?? state),
    );
  const more = troubled.length - MOST_LISTED;
  fill(byId("stations"), [
    element("li.detail", reporting, update ? ` in this window, ${troubled.length || "none"} suspect` : ""),
    ...troubled.slice(0, MOST_LISTED).map(row),
    ...(more > 0 ? [element("li.detail", `and ${count(more)} more, marked on the map`)] : []),
  ]);
}

/** Where stations are `few`, as in a wide feed, each gets a larger mark. */
export function createStations({ map, locate }, few) {
  const dots = L.canvas({ pane: "dots", tolerance: 3 }); // thousands of SVG nodes would be slow
  const fillColor = getComputedStyle(map.getContainer()).getPropertyValue("--station");
  const markers = new Map();

  function style(health) {
    if (health === "sound" && few) return { pane: "lines", radius: 4.5, className: "station sound" };
    if (health === "sound") return { renderer: dots, radius: 2, stroke: false, fillColor, fillOpacity: 0.8 };
    return {
      pane: "lines",
      radius: kind(health) === "faulty" || few ? 5.5 : 3,
      className: `station ${kind(health)}`,
    };
  }

  function place(station, health) {
    const look = `${health} ${station.lat_deg} ${station.lon_deg}`;
    const old = markers.get(station.station);
    if (old?.look === look) return Object.assign(old, { station });
    old?.marker.remove();
    const entry = { look, station, marker: L.circleMarker(locate(station), style(health)) };
    entry.marker.bindTooltip(() => tooltip(entry.station, health)).addTo(map);
    markers.set(station.station, entry);
  }

  return function show(stations, update) {
    const health = healthOf(stations, update);
    for (const [name, { marker }] of markers) {
      if (!health.has(name) && markers.delete(name)) marker.remove();
    }
    stations.forEach((station) => place(station, health.get(station.station)));
    showList(health, update);
  };
}
