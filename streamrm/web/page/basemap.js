// The map under the data: the feed's box, coasts or tiles, and the panes that set what covers what.

import { element } from "./dom.js";
import { wrapLon } from "./format.js";
import { addGeography } from "./geography.js";
import { addGraticule } from "./graticule.js";

const PANES = ["land", "heat", "coasts", "grid", "dots", "lines"];
const MARGINS_PX = { paddingTopLeft: [12, 16], paddingBottomRight: [38, 24] }; // room for the degrees
const MERCATOR_LIMIT_DEG = 84;
const HATCH = `<defs><pattern id="hatch" width="6" height="6" patternUnits="userSpaceOnUse"
  patternTransform="rotate(45)"><rect width="6" height="6"/><line y2="6"/></pattern></defs>`;

/** Mercator cannot show a pole, so a polar box is drawn in plain latitude and longitude, without tiles. */
function polarProjection(middleLat) {
  const transformation = new L.Transformation(Math.cos((middleLat * Math.PI) / 180) / 180, 1, -1 / 180, 0.5);
  return L.extend({}, L.CRS.EPSG4326, { transformation });
}

export function createBasemap(node, { bbox, view, tile_url, tile_attribution, geography_credit }) {
  const [west, south, wrappedEast, north] = bbox;
  const east = wrappedEast < west ? wrappedEast + 360 : wrappedEast;
  const bounds = L.latLngBounds([south, west], [north, east]);
  const polar = Math.max(-south, north) > MERCATOR_LIMIT_DEG;
  const crs = polar ? polarProjection((south + north) / 2) : L.CRS.EPSG3857;
  const map = L.map(node, { crs, zoomSnap: 0, minZoom: 0, maxZoom: 16, attributionControl: false });
  PANES.forEach((name, index) => (map.createPane(name).style.zIndex = 300 + index));
  const shown = (lat) => (polar ? lat : Math.min(Math.max(lat, -MERCATOR_LIMIT_DEG), MERCATOR_LIMIT_DEG));
  keepFitted(map, L.latLngBounds([shown(view[1]), view[0]], [shown(view[3]), view[2]]));

  const tiled = tile_url && !polar;
  node.classList.toggle("has-tiles", Boolean(tiled));
  if (tiled) L.tileLayer(tile_url).addTo(map);
  else addGeography(map);
  const escaped = element("span", tiled ? tile_attribution : geography_credit).innerHTML;
  L.control.attribution({ prefix: false, position: "topright" }).addAttribution(escaped).addTo(map);
  const ring = (w, s, e, n) => [[s, w], [s, e], [n, e], [n, w]];
  const outside = [ring(-720, -90, 720, 90), ring(west, south, east, north)]; // unmapped, which is not quiet
  L.polygon(outside, { pane: "heat", className: "outside", interactive: false }).addTo(map);
  L.rectangle(bounds, { pane: "grid", className: "border", interactive: false }).addTo(map);
  map.getPane("grid").querySelector("svg").insertAdjacentHTML("afterbegin", HATCH);
  L.control.scale({ imperial: false }).addTo(map);
  addGraticule(map);

  const middle = (west + east) / 2;
  /** A place on the same turn of the Earth as the box, which may cross 180°. */
  const locate = ({ lat_deg, lon_deg }) => L.latLng(lat_deg, middle + wrapLon(lon_deg - middle));
  return { map, locate };
}

/** The view fills the map at any size, until the user chooses another. */
function keepFitted(map, bounds) {
  const fit = () => map.invalidateSize().fitBounds(bounds, { ...MARGINS_PX, animate: false });
  const observer = new ResizeObserver(fit);
  fit();
  observer.observe(map.getContainer());
  for (const input of ["pointerdown", "wheel", "keydown"]) {
    map.getContainer().addEventListener(input, () => observer.disconnect(), { capture: true, passive: true });
  }
}
