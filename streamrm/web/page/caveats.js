// What the sources leave open: power that none of them explains, and a noise floor that may hide more.

import { byId, setText } from "./dom.js";
import { dbm } from "./format.js";

export function showCaveats({ update, picture: { unexplained_peak_dbm: peak } }) {
  byId("floor-doubt").hidden = !update.floor_uncertain;
  byId("unexplained").parentElement.hidden = peak === null;
  if (peak !== null) setText(byId("unexplained"), `Up to ${dbm(peak)}, from no beam or transmitter found.`);
}
