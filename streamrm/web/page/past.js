// The panel's lists of events and sightings, up to the moment shown. Each leads to its moment.

import { coalesced, getJson, save } from "./api.js";
import { byId, element, fill, setText, withData } from "./dom.js";
import { dayAndClock, duration } from "./format.js";

const EVENTS_KEPT = 50;
const REFRESH_MS = 5000;

const moment = (time, at) => withData({ at }, element("button.moment", element("time", dayAndClock(time))));

/** The words are in the style sheet, so that they are no part of what a reader copies from the list. */
export function evidenceButton(query, subject) {
  const button = withData({ evidence: JSON.stringify(query) }, element("button.evidence"));
  button.setAttribute("aria-label", `Evidence report: ${subject}`);
  return button;
}

/** `events` are oldest first. An event's time is its window's end. */
function showEvents(events) {
  const rows = events.map(({ type, time, data }) =>
    element(
      `li.${type.split(".").at(-1)}`,
      moment(time, new Date(Date.parse(time) - 1).toISOString()),
      element("span", data.summary),
    ),
  );
  fill(byId("events"), rows.length > 0 ? rows.reverse() : [element("li.detail", "None yet")]);
}

function showSightings({ sightings, count }) {
  const rows = sightings.map(({ id, start, first_window, duration_s, ended, source, lit }) =>
    element(
      "li",
      moment(start, first_window),
      element("span", source, element("span.detail", `${duration(duration_s)}${ended ? "" : " so far"}${lit}`)),
      evidenceButton({ sighting: id }, source),
    ),
  );
  if (count > rows.length) rows.push(element("li.detail", `and ${count - rows.length} more`));
  fill(byId("sightings"), rows.length > 0 ? rows : [element("li.detail", "None in the slider's time")]);
}

export function createPast({ feed }, timeline) {
  let [events, asked] = [[], null];
  const report = (id) => (error) => setText(byId(id), error ? `This list may be out of date: ${error.message}.` : "");

  const refreshEvents = coalesced(async () => {
    const [to, known] = [timeline.isLive() ? null : timeline.listed()?.to, new Set(events)];
    // One millisecond more, for the events of the last window.
    const query = { limit: EVENTS_KEPT, to: to ? new Date(Date.parse(to) + 1).toISOString() : null };
    await getJson(`api/feeds/${feed}/events`, query).then((found) => {
      const meanwhile = events.filter((event) => !known.has(event) && !found.some(({ id }) => id === event.id));
      showEvents((events = [...found, ...meanwhile].slice(-EVENTS_KEPT)));
      report("events-note")();
    }, report("events-note"));
  });
  const refreshSightings = coalesced(async () => {
    await getJson(`page/sightings/${feed}`, timeline.listed()).then((found) => {
      showSightings(found);
      report("sightings-note")();
    }, report("sightings-note"));
  });
  setInterval(() => !document.hidden && timeline.isLive() && timeline.period() && refreshSightings(), REFRESH_MS);

  // The lists' nodes come and go, so one listener serves them all.
  document.querySelector("main").addEventListener("click", async ({ target }) => {
    const { at, evidence } = target.closest("button")?.dataset ?? {};
    if (at) {
      byId("map").scrollIntoView({ block: "nearest" });
      timeline.jump(at, true);
    }
    if (evidence) {
      const query = JSON.parse(evidence);
      save(feed, "evidence.html", query.sighting ? query : { ...query, ...timeline.period() });
    }
  });

  return {
    refreshEvents,
    addEvent(event) {
      if (!timeline.isLive() || events.some(({ id }) => id === event.id)) return;
      showEvents((events = [...events, event].slice(-EVENTS_KEPT)));
    },
    /** When the slider has been moved to another time. */
    followTimeline() {
      const period = timeline.listed();
      const now = timeline.isLive() ? "live" : JSON.stringify(period);
      if (period === null || now === asked) return;
      asked = now;
      refreshEvents();
      refreshSightings();
    },
  };
}
