// Everything that shows one window, behind one call.

import { getJson, save } from "./api.js";
import { showHotspots } from "./alerts.js";
import { createBasemap } from "./basemap.js";
import { showCaveats } from "./caveats.js";
import { byId } from "./dom.js";
import { followMutes, showFiring } from "./firing.js";
import { dateAndClock } from "./format.js";
import { createLabels } from "./labels.js";
import { createOverview } from "./overview.js";
import { createPicture } from "./picture.js";
import { createProbe } from "./probe.js";
import { showSatellites } from "./satellites.js";
import { createStations } from "./stations.js";
import { createTransmitters } from "./transmitters.js";
import { createWatch } from "./watch.js";

const STATIONS_INTERVAL_MS = 5000;

function offerDownloads(setup, shownTime, timeline) {
  for (const button of byId("downloads").querySelectorAll("button")) {
    const { route } = button.dataset;
    const isReport = route === "watch.csv";
    button.hidden = isReport && setup.watch.length === 0;
    const until = () => (timeline.isLive() ? null : (timeline.period()?.to ?? null));
    button.onclick = () => save(setup.feed, route, isReport ? { to: until() } : { at: shownTime() });
  }
}

export function createView(setup, timeline) {
  const basemap = createBasemap(byId("map"), setup);
  const showPicture = createPicture(basemap.map);
  const showStations = createStations(basemap, setup.wide);
  const watch = createWatch(basemap, setup.watch);
  const showOverview = createOverview(setup, timeline);
  const parts = [
    ({ picture }) => showPicture(picture),
    ({ update }) => showStations(stations, update),
    (frame) => showFiring(frame.update, watch.show(frame), setup),
    createLabels(basemap),
    ({ update }) => showOverview(update.window_start),
    createProbe(basemap.map, `api/feeds/${setup.feed}/power`),
    (frame) => showSatellites(frame, setup.wide),
    createTransmitters(basemap),
    showCaveats,
    (frame) => showHotspots(frame, setup),
  ];
  let stations = [];
  let shown = null;

  async function refreshStations() {
    // If the service is away, the status says so, and the stations stay as they were.
    if (!document.hidden) stations = await getJson(`api/feeds/${setup.feed}/stations`).catch(() => stations);
    showStations(stations, shown);
  }

  const followStations = () => refreshStations().then(() => setTimeout(followStations, STATIONS_INTERVAL_MS));
  followStations();
  offerDownloads(setup, () => shown?.window_start ?? null, timeline);
  followMutes(setup.feed);

  function showSeries() {
    if (shown) watch.showList(timeline.windows(), shown.window_start);
    else if (timeline.windows().length === 0) showOverview(null); // the archive may hold what Redis has lost
  }

  function show(frame) {
    if (shown === null) refreshStations();
    shown = frame.update;
    parts.forEach((part) => part(frame));
    showSeries();
    Object.assign(byId("shown-time"), {
      dateTime: shown.window_start,
      textContent: dateAndClock(shown.window_start),
    });
  }

  return { show, showSeries };
}
