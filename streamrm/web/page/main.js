// Follows one feed: listens to its live stream, and fetches each window that should be shown.

import { EVENTS_KEPT, showEvents } from "./alerts.js";
import { getJson, listen, pause } from "./api.js";
import { byId } from "./dom.js";
import { createPasses } from "./passes.js";
import { showStatus } from "./status.js";
import { WINDOWS_KEPT, createTimeline } from "./timeline.js";
import { createView } from "./view.js";

const FRAME_PATIENCE_MS = 15000;

const state = { link: null, lost: false, problem: null, update: null, following: true, window_s: 1 };
const change = (news) => showStatus(Object.assign(state, news));

async function loadSetup() {
  const feed = new URLSearchParams(location.search).get("feed");
  for (;;) {
    try {
      return await getJson("page/setup", { feed });
    } catch (error) {
      change({ lost: error.message });
      await pause();
    }
  }
}

function showHeader({ feeds, feed, simulated }) {
  document.title = `${feed} · streamrm`;
  byId("feed").append(...feeds.map((name) => new Option(name, name, false, name === feed)));
  byId("feed").onchange = ({ target }) => (location.search = new URLSearchParams({ feed: target.value }));
  byId("simulated").hidden = byId("truth-key").hidden = !simulated;
}

/** One request at a time: on a slow link, or while the slider moves, the windows between are skipped. */
let fetching = false;
async function showWanted() {
  const at = timeline.wanted();
  const shown = at === null || at === state.update?.window_start;
  change({ following: timeline.isFollowing(), problem: shown ? null : state.problem });
  if (shown || fetching) return;
  fetching = true;
  try {
    const frame = await getJson(`page/frames/${setup.feed}`, { at }, FRAME_PATIENCE_MS);
    show(frame);
    change({ update: frame.update, problem: null });
  } catch (error) {
    change({ problem: error.message });
  }
  fetching = false;
  if (at !== timeline.wanted()) showWanted();
}

/** Read once the stream is open, so that nothing falls between the two. Returns the events. */
async function catchUp(route) {
  const now = await getJson("page/setup", { feed: setup.feed });
  if (JSON.stringify(now) !== JSON.stringify(setup)) location.reload(); // the service was reconfigured
  timeline.reset(await getJson(`page/traces/${setup.feed}`, { limit: WINDOWS_KEPT }));
  refreshPasses();
  return getJson(`${route}/events`, { limit: EVENTS_KEPT });
}

/** Returns when the tab is hidden, since a browser allows only six connections to a server. */
async function followStream(route) {
  let events = null;
  for await (const [name, data] of listen(`${route}/live`)) {
    if (document.hidden) return;
    if (events === null) showEvents((events = await catchUp(route)));
    if (name === "update" && timeline.lacks(data.window_start)) {
      const asked = { after: data.window_start, limit: WINDOWS_KEPT }; // all that a backlog has brought since
      timeline.extend(await getJson(`page/traces/${setup.feed}`, asked));
    }
    if (name === "update" || data.data?.pass) refreshPasses();
    if (name === "event" && !events.some(({ id }) => id === data.id)) {
      showEvents((events = [...events, data].slice(-EVENTS_KEPT)));
    }
    if (name === "status") {
      change({ link: data, lost: false });
      showWanted(); // again, if it failed
    }
  }
  throw new Error("it ended the stream");
}

const setup = await loadSetup();
document.body.classList.toggle("wide", setup.wide);
const show = createView(setup);
const timeline = createTimeline(showWanted);
const refreshPasses = setup.wide ? createPasses(setup.feed, timeline.choose) : () => {};
showHeader(setup);
change({ window_s: setup.window_s });
for (;;) {
  try {
    await followStream(`api/feeds/${setup.feed}`);
    if (!document.hidden) continue;
    change({ link: null, lost: false });
    await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
  } catch (error) {
    change({ lost: error.message });
    await pause();
  }
}
