// A wide feed's passes, each as last judged, whichever window the map shows. An open one has its plots.

import { coalesced, getJson } from "./api.js";
import { curveKey, drawChart, misfit } from "./chart.js";
import { byId, element, fill, setText, styled } from "./dom.js";
import { confidence, dbm, duration } from "./format.js";

const AT_ONCE = 20; // ended passes
const MOST = 1000;
const MOST_RIVALS = 3;

function particulars({ judgement: { start, peak_dbm, carrier_hz }, ended, duration_s }) {
  const parts = [
    `${start.slice(0, 10)} ${start.slice(11, 19)} UTC`,
    duration(duration_s),
    peak_dbm !== null && `up to ${dbm(peak_dbm)}`,
    carrier_hz !== null && `${(carrier_hz / 1e6).toFixed(3)} MHz`,
  ];
  const state = !ended && element("span.under-way", "Under way");
  const unbroken = parts.filter(Boolean).map((part) => part.replaceAll(" ", "\u00a0"));
  return element("p.detail", state, unbroken.join(" · "));
}

function rivals({ candidates, certainty }) {
  const others = candidates.slice(certainty === "unnamed" ? 0 : 1).filter(({ chance }) => chance !== "<1%");
  const names = others.slice(0, MOST_RIVALS).map(({ name, chance }) => `${name} ${chance}`);
  const lead = certainty === "unnamed" ? "Could be " : "Or ";
  return names.length > 0 ? [element("p.detail.rivals", lead, names.join(", "))] : [];
}

function heading(row) {
  const { title, certainty, chance, ended } = row;
  const words = certainty === "unnamed" && ended ? "no name" : confidence(certainty, chance);
  return [
    element("p.row", element("strong", title), element("span.confidence", words)),
    element("div.bar", styled(element("i"), { width: chance || 0 })),
    particulars(row),
    ...rivals(row),
  ];
}

function candidateRow(candidate) {
  const { norad_id, name, chance, curve } = candidate;
  const details = [norad_id !== null && `NORAD ${norad_id}`, misfit(candidate)].filter(Boolean).join(", ");
  return element(
    "li",
    curve === null ? element("i") : curveKey(curve),
    element("span", name, " ", element("span.detail", details)),
    element("strong", chance),
  );
}

/** One pass. Its node lasts, so that it stays open and keeps the focus while it is judged anew. */
function createCard(feed, showWindow) {
  const [summary, candidates, plots] = [element("summary"), element("ul.candidates"), element("div.plots")];
  const button = element("button", "Show on the map");
  const details = element("details", summary, candidates, plots, button);
  const node = element("li", details);
  let [row, drawn] = [null, null];

  const draw = coalesced(async () => {
    const { listed_at: at, judgement } = row;
    if (!details.open || at === drawn) return;
    if (drawn === null) fill(candidates, row.candidates.map(candidateRow));
    try {
      const chart = await getJson(`page/charts/${feed}`, { at, track: judgement.track });
      fill(candidates, chart.candidates.map(candidateRow));
      fill(plots, drawChart(chart));
      [drawn, button.hidden] = [at, false];
    } catch (error) {
      fill(candidates, row.candidates.map(candidateRow));
      fill(plots, [element("p.detail", `No plot: ${error.message}.`)]);
      [drawn, button.hidden] = [null, true];
    }
  });
  details.ontoggle = draw;
  button.onclick = () => {
    showWindow(row.heard_at);
    byId("map").scrollIntoView({ block: "nearest" });
  };

  return {
    node,
    details,
    /** A pass's start can be revised, and a cold start gives old tracks' numbers to new passes. */
    shows: ({ judgement: { track, start, end } }) =>
      track === row.judgement.track &&
      Date.parse(start) <= Date.parse(row.judgement.end) &&
      Date.parse(row.judgement.start) <= Date.parse(end),
    show(next) {
      row = next;
      node.className = row.certainty;
      fill(summary, heading(row));
      draw();
    },
  };
}

/** Returns the function that fetches the list again. `showWindow` puts a window on the map. */
export function createPasses(feed, showWindow) {
  let [cards, limit] = [[], AT_ONCE];

  function show(rows) {
    const old = new Set(cards);
    cards = rows.map((row, index) => {
      const card = [...old].find(({ shows }) => shows(row)) ?? createCard(feed, showWindow);
      if (!old.delete(card)) card.details.open = index === 0;
      card.show(row);
      return card;
    });
    old.forEach(({ node }) => node.remove());
    const list = byId("passes");
    cards.forEach(({ node }, index) => {
      if (list.children[index] !== node) list.insertBefore(node, list.children[index] ?? null);
    });
    setText(byId("passes-note"), rows.length === 0 ? "None yet" : "");
    byId("older-passes").hidden = limit === MOST || rows.filter(({ ended }) => ended).length < limit;
  }

  const refresh = coalesced(() =>
    getJson(`page/passes/${feed}`, { limit }).then(show, (error) =>
      setText(byId("passes-note"), `This list may be out of date: ${error.message}.`),
    ),
  );
  byId("older-passes").onclick = () => {
    limit = Math.min(limit + AT_ONCE, MOST);
    refresh();
  };
  return refresh;
}
