// Ground transmitters on the map and in the panel.

import { byId, element, fill, styled, titled } from "./dom.js";
import { vicinity } from "./format.js";

function card(transmitter, { title, certainty, chance }) {
  return element(
    `li.${certainty}`,
    element(
      "p.row",
      titled(`Track ${transmitter.track}`, element("strong", title)),
      element("span.confidence", `${chance} · ${certainty}`),
    ),
    element("div.bar", styled(element("i"), { width: chance })),
    element("p.detail", `Near ${vicinity(transmitter)}`),
  );
}

export function createTransmitters({ map }) {
  const layer = L.layerGroup().addTo(map);
  const icon = L.divIcon({ className: "transmitter-mark", iconSize: [14, 14] });

  return function show({ update, picture }) {
    layer.clearLayers();
    for (const { place } of picture.transmitters) {
      L.marker(L.GeoJSON.coordsToLatLng(place), { icon, interactive: false, keyboard: false }).addTo(layer);
    }
    const cards = update.transmitters.map((one, index) => card(one, picture.transmitters[index]));
    fill(byId("transmitters"), cards);
    byId("transmitters").parentElement.hidden = cards.length === 0;
  };
}
