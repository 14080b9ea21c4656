// Follows one feed: listens to its live stream, and fetches each window that should be shown.

import { getJson, listen, pause } from "./api.js";
import { byId } from "./dom.js";
import { createPasses } from "./passes.js";
import { createPast } from "./past.js";
import { showStatus } from "./status.js";
import { createTimeline } from "./timeline.js";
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
    view.show(frame);
    change({ update: frame.update, problem: null });
  } catch (error) {
    change({ problem: error.message });
  }
  fetching = false;
  if (at !== timeline.wanted()) showWanted();
}

/** Read once the stream is open, so that nothing falls between the two. */
async function catchUp() {
  const now = await getJson("page/setup", { feed: setup.feed });
  if (JSON.stringify(now) !== JSON.stringify(setup)) location.reload(); // the service was reconfigured
  await timeline.load();
  refreshPasses();
  past.refreshEvents();
}

function followTimeline() {
  showWanted();
  view.showSeries();
  past.followTimeline();
}

/** Returns when the tab is hidden, since a browser allows only six connections to a server. */
async function followStream(route) {
  let caughtUp = null;
  for await (const [name, data] of listen(`${route}/live`)) {
    if (document.hidden) return;
    await (caughtUp ??= catchUp());
    if (name === "update") await timeline.extend(data.window_start);
    if (name === "update" || data.data?.pass) refreshPasses();
    if (name === "event") past.addEvent(data);
    if (name === "status") {
      change({ link: data, lost: false });
      showWanted(); // again, if it failed
    }
  }
  throw new Error("it ended the stream");
}

const setup = await loadSetup();
document.body.classList.toggle("wide", setup.wide);
const timeline = createTimeline(setup, followTimeline);
const view = createView(setup, timeline);
const past = createPast(setup, timeline);
const refreshPasses = setup.wide ? createPasses(setup.feed, timeline.jump) : () => {};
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
