// Everything that shows one window, behind one call.

import { download, getJson } from "./api.js";
import { showHotspots } from "./alerts.js";
import { createBasemap } from "./basemap.js";
import { showCaveats } from "./caveats.js";
import { byId } from "./dom.js";
import { dateAndClock } from "./format.js";
import { createLabels } from "./labels.js";
import { createPicture } from "./picture.js";
import { createProbe } from "./probe.js";
import { showSatellites } from "./satellites.js";
import { createStations } from "./stations.js";
import { createTransmitters } from "./transmitters.js";
import { createWatch } from "./watch.js";

const STATIONS_INTERVAL_MS = 5000;

function offerDownloads(setup, shownTime) {
  for (const button of byId("downloads").querySelectorAll("button")) {
    const { route } = button.dataset;
    button.hidden = route === "watch.csv" && setup.watch.length === 0;
    button.onclick = async () => {
      const saving = download(
        `api/feeds/${setup.feed}/${route}`,
        { at: shownTime() },
        `${setup.feed}-${route}`,
      );
      byId("download-problem").textContent = await saving.then(
        () => "",
        (error) => error.message,
      );
    };
  }
}

export function createView(setup) {
  const basemap = createBasemap(byId("map"), setup);
  const showPicture = createPicture(basemap.map);
  const showStations = createStations(basemap, setup.wide);
  const parts = [
    ({ picture }) => showPicture(picture),
    ({ update }) => showStations(stations, update),
    createLabels(basemap),
    createWatch(basemap, setup.watch),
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
  offerDownloads(setup, () => shown?.window_start ?? null);

  return function show(frame) {
    if (shown === null) refreshStations();
    shown = frame.update;
    parts.forEach((part) => part(frame));
    Object.assign(byId("shown-time"), {
      dateTime: shown.window_start,
      textContent: dateAndClock(shown.window_start),
    });
  };
}
