// A click on the map asks for the power there, and the answer follows the window that is shown.

import { getJson } from "./api.js";
import { element } from "./dom.js";
import { dbm, place, wrapLon } from "./format.js";

const LEAST_GAP_DB = 0.5; // from which the beams' own power is worth a line

function beamsAlone({ power_dbm, total_dbm }) {
  if (total_dbm === null || total_dbm - (power_dbm ?? -Infinity) < LEAST_GAP_DB) return false;
  return element("p", power_dbm === null ? "None is from a known beam" : `Known beams: ${dbm(power_dbm)}`);
}

function describe(point) {
  const { total_dbm, total_error_db, known } = point;
  const estimate = total_dbm !== null && `${dbm(total_dbm)} ± ${total_error_db.toFixed(1)} dB`;
  if (known) return [element("strong", estimate || "Nothing above the floor"), beamsAlone(point)];
  const lowerBound = estimate && ` What is seen elsewhere gives ${estimate} here.`;
  return [element("strong", "Unknown"), element("p", "No healthy station is near.", lowerBound)];
}

export function createProbe(map, route) {
  const popup = L.popup({ closeOnClick: false, maxWidth: 240 });
  let at = null;
  let latestAsked = 0;

  async function ask() {
    const { lat, lng } = popup.getLatLng();
    const asked = ++latestAsked;
    const lines = await getJson(route, { lat, lon: wrapLon(lng), at }).then(describe, (error) => [
      error.message,
    ]);
    if (asked === latestAsked) {
      popup.setContent(element("div.reading", ...lines, element("p.detail", place(lat, lng))));
    }
  }

  async function open(where) {
    popup.setLatLng(where);
    await ask();
    // Panning into view each time the answer changes would fight a user who drags the map.
    popup.options.autoPan = true;
    popup.openOn(map).update();
    popup.options.autoPan = false;
  }

  map.on("click", ({ latlng }) => open(latlng));
  map.on("keydown", ({ originalEvent: { key, target } }) => {
    if (key === "Enter" && target === map.getContainer()) open(map.getCenter());
  });

  return function show({ update }) {
    at = update.window_start;
    if (popup.isOpen()) ask();
  };
}
