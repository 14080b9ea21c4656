// The panel's list of beams: who is transmitting, and how sure that is.

import { byId, element, fill, styled, titled } from "./dom.js";
import { confidence, dbm, percent, place, satellite } from "./format.js";

const LEAST_RIVAL_PROBABILITY = 0.03;

const withChance = (candidate) => `${satellite(candidate)} ${percent(candidate.probability)}`;

function rivals(beam, certainty) {
  const unlisted = { name: "an unlisted satellite", probability: beam.unlisted_probability };
  const others = [certainty === "unlisted" ? beam : unlisted, ...beam.alternatives]
    .filter(({ probability }) => probability >= LEAST_RIVAL_PROBABILITY)
    .sort((a, b) => b.probability - a.probability);
  if (certainty === "unnamed") return `Could be ${[beam, ...others].slice(0, 3).map(withChance).join(", ")}`;
  return others.length > 0 && `Or ${others.slice(0, 2).map(withChance).join(", ")}`;
}

function shape(beam) {
  if (beam.pattern === "wide") return `Over ${place(beam.lat_deg, beam.lon_deg)}`;
  return `${dbm(beam.peak_dbm)} at ${place(beam.lat_deg, beam.lon_deg)}, ${beam.width_deg.toFixed(1)}° wide`;
}

const trueName = (real) => (real.norad_id === null ? "an unlisted satellite" : satellite(real));

function verdict(beam, certainty, truth) {
  const real = truth.find(({ track }) => track === beam.track)?.beam;
  if (!real) return element("p.detail", element("span.wrong", "✗ "), "In truth no beam is here");
  const claimed = certainty === "unlisted" ? null : beam.norad_id;
  const mark = real.norad_id === claimed ? element("span.right", "✓ ") : element("span.wrong", "✗ ");
  return element("p.detail", mark, `In truth ${trueName(real)}, ${dbm(real.peak_dbm)}`);
}

function card(beam, { title, certainty, chance }, truth) {
  const others = rivals(beam, certainty);
  const number = ["unnamed", "unlisted"].includes(certainty) ? "" : `NORAD ${beam.norad_id}, `;
  const name = titled(`${number}track ${beam.track}`, element("strong", title));
  return element(
    `li.${certainty}`,
    element("p.row", name, element("span.confidence", confidence(certainty, chance))),
    element("div.bar", styled(element("i"), { width: chance || percent(beam.probability) })),
    element("p.detail", shape(beam)),
    others && element("p.detail", others),
    truth && verdict(beam, certainty, truth),
  );
}

const missed = ({ beam }) =>
  element("li.detail", element("span.wrong", "✗ "), `Not found: ${trueName(beam)}, ${dbm(beam.peak_dbm)}`);

/** A wide feed's beams are in its list of passes, but for those that an earlier release stored. */
export function showSatellites({ update, picture, truth }, wide) {
  const inPasses = (beam) => update.passes.some(({ track }) => track === beam.track);
  const cards = update.beams.flatMap((beam, index) =>
    inPasses(beam) ? [] : card(beam, picture.beams[index], truth),
  );
  byId("beams").parentElement.hidden = wide && cards.length === 0;
  const none = element(
    "li.detail",
    update.status === "ok" ? "No beam is seen" : "No estimate for this window",
  );
  const unfound = truth?.filter(({ track }) => track === null) ?? [];
  fill(byId("beams"), [...(cards.length > 0 ? cards : [none]), ...unfound.map(missed)]);
}
