// The panel's list of hotspots.

import { byId, element, fill, titled } from "./dom.js";
import { count, dbm, percent, satellite, vicinity } from "./format.js";

const STATES = { fading: " · fading", unknown: " · as last seen" };
const UNLISTED_PROBABILITY = 0.5;
const RULED_OUT_PROBABILITY = 0.1; // as in events, such a name is withheld
const LEAST_UNEXPLAINED_SHARE = 0.1;

/** In the order of an event's summary. */
function causes({ satellites, transmitters, unexplained_share: share }, sureProbability) {
  function name(one) {
    const doubt = one.probability < sureProbability ? "?" : "";
    if ("error_km" in one) return `Ground transmitter${doubt} near ${vicinity(one)}`;
    if (one.unlisted_probability >= UNLISTED_PROBABILITY) {
      return `Unlisted satellite ${percent(one.unlisted_probability)}`;
    }
    if (one.probability < RULED_OUT_PROBABILITY) return "Unidentified satellite";
    return `${satellite(one)}${doubt} ${percent(one.probability)}`;
  }
  const names = [...satellites, ...transmitters].sort((a, b) => b.power_dbm - a.power_dbm).map(name);
  if (share < LEAST_UNEXPLAINED_SHARE && names.length > 0) return names;
  const unexplained = `Unexplained power (${Math.round(share * 100)}% of it)`;
  return share >= 0.5 ? [unexplained, ...names] : [...names, unexplained];
}

export function showHotspots({ update }, { hotspot_dbm, sure_probability }) {
  const rows = update.hotspots.map(({ id, state, area_km2, peak_dbm, ...behind }) =>
    titled(
      `Hotspot ${id}`,
      element(
        "li",
        element(
          "p.row",
          element("span", `${count(area_km2)} km²${STATES[state] ?? ""}`),
          element("span", `peak ${dbm(peak_dbm)}`),
        ),
        element("p.detail", causes(behind, sure_probability).join(", ")),
      ),
    ),
  );
  const none = hotspot_dbm === null ? "This feed has no hotspot_dbm" : `None at ${dbm(hotspot_dbm)} or above`;
  fill(byId("hotspots"), rows.length > 0 ? rows : [element("li.detail", none)]);
}
