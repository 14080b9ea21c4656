// Coasts, borders and towns, fetched for each view in as much detail as it shows.

import { coalesced, getJson } from "./api.js";
import { element } from "./dom.js";

const MOST_PIXELS = 4000;

const within = (value, limit) => Math.min(Math.max(value, -limit), limit);
const places = (lines) => L.GeoJSON.coordsToLatLngs(lines, 1);

export function addGeography(map) {
  const layer = L.layerGroup().addTo(map);

  function draw({ land, lakes, borders, towns }) {
    const options = (pane, className) => ({ pane, className, interactive: false });
    const separately = (rings) => places(rings).map((ring) => [ring]); // or all but the first would be holes
    layer.clearLayers();
    if (land.length > 0) L.polygon(separately(land), options("land", "land")).addTo(layer);
    if (lakes.length > 0) L.polygon(separately(lakes), options("land", "lake")).addTo(layer);
    L.polyline(places([...land, ...lakes]), options("coasts", "coast")).addTo(layer);
    L.polyline(places(borders), options("coasts", "frontier")).addTo(layer);
    for (const { name, lat_deg, lon_deg } of towns) {
      const icon = L.divIcon({ className: "town", html: element("span", name), iconSize: [0, 0] });
      L.marker([lat_deg, lon_deg], { pane: "coasts", icon, interactive: false, keyboard: false }).addTo(layer);
    }
  }

  const refresh = coalesced(() => {
    const view = map.getBounds();
    const asked = {
      west: within(view.getWest(), 540),
      south: within(view.getSouth(), 90),
      east: within(view.getEast(), 540),
      north: within(view.getNorth(), 90),
      width: Math.min(map.getSize().x, MOST_PIXELS),
    };
    // If the service is away, the status says so, and the coasts stay as they were.
    return getJson("page/geography", asked).then(draw, () => {});
  });
  map.on("moveend", refresh);
  refresh();
}
