// One window on the map: power, what is unknown, hotspots and sources; and the colour scale.

import { byId, element, fill, styled } from "./dom.js";
import { signed } from "./format.js";

const HEAT_STOPS = 5; // --heat-0 to --heat-4

function bandColour(index, bands) {
  const position = (index / (bands - 1)) * (HEAT_STOPS - 1);
  const stop = Math.min(Math.floor(position), HEAT_STOPS - 2);
  return `color-mix(in oklab, var(--heat-${stop}), var(--heat-${stop + 1}) ${(position - stop) * 100}%)`;
}

function showScale(levels) {
  const swatch = (level, index) =>
    styled(element("i", index % 2 === 0 && index > 0 && element("span", signed(level))), {
      background: bandColour(index, levels.length),
    });
  fill(byId("scale"), levels.map(swatch));
}

export function createPicture(map) {
  const layer = L.layerGroup().addTo(map);

  function addArea(area, pane, className) {
    if (area.length === 0) return null;
    const options = { pane, className, interactive: false, smoothFactor: 0.3 };
    return L.polygon(L.GeoJSON.coordsToLatLngs(area, 2), options).addTo(layer).getElement();
  }

  return function show({ levels_dbm, bands, unknown, hotspots, beams, transmitters }) {
    layer.clearLayers();
    bands.forEach((band, index) => {
      addArea(band, "heat", "band")?.style.setProperty("fill", bandColour(index, bands.length));
    });
    addArea(unknown, "grid", "unknown");
    hotspots.forEach((outline) => addArea(outline, "lines", "hotspot"));
    beams.forEach(({ footprint, certainty }) => addArea(footprint, "lines", `footprint ${certainty}`));
    transmitters.forEach(({ error_circle }) => addArea(error_circle, "lines", "error-circle"));
    showScale(levels_dbm);
  };
}
