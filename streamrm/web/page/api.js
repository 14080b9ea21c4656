// Requests to the service. Addresses are relative, so the page also works under a proxy's prefix.

import { byId } from "./dom.js";
import { askForToken, authorization } from "./token.js";

const RETRY_MS = 2000;
const SILENCE_MS = 10000; // the stream sends its status every two seconds

export const pause = () => new Promise((resolve) => setTimeout(resolve, RETRY_MS));

/** Runs `work` one call at a time. Calls that come meanwhile become one more. */
export function coalesced(work) {
  let [running, again] = [false, false];
  return async function run() {
    again = true;
    if (running) return;
    running = true;
    try {
      while (again) {
        again = false;
        await work();
      }
    } finally {
      running = false;
    }
  };
}

/** Parameters that are null are left out. A refusal throws an error with the service's reason. */
async function request(path, parameters, makeSignal = () => null) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value !== null));
  for (;;) {
    const response = await fetch(`${path}?${query}`, { headers: authorization(), signal: makeSignal() });
    if (response.ok) return response;
    if (response.status !== 401) {
      const body = await response.json().catch(() => ({ error: `HTTP ${response.status}` }));
      throw new Error(body.error);
    }
    await askForToken();
  }
}

export async function getJson(path, parameters = {}, patienceMs = 120000) {
  return (await request(path, parameters, () => AbortSignal.timeout(patienceMs))).json();
}

/** Yields [name, data] until the stream breaks. EventSource would do, but it cannot send a token. */
export async function* listen(path) {
  const abort = new AbortController();
  const response = await request(path, {}, () => abort.signal);
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  try {
    for (;;) {
      const watchdog = setTimeout(() => abort.abort(), SILENCE_MS);
      const { value, done } = await reader.read().finally(() => clearTimeout(watchdog));
      if (done) return;
      const messages = (rest + value).split("\n\n");
      rest = messages.pop();
      for (const message of messages) {
        const [, name, data] = message.match(/event: (\w+)\ndata: ([^]*)/);
        yield [name, JSON.parse(data)];
      }
    }
  } finally {
    abort.abort();
  }
}

/** Saves a route's answer as a file, and says meanwhile that it is being made. */
export async function save(feed, route, parameters) {
  const note = byId("download-note");
  Object.assign(note, { textContent: `Making ${route}…`, hidden: false, onclick: () => (note.hidden = true) });
  try {
    const address = URL.createObjectURL(await (await request(`api/feeds/${feed}/${route}`, parameters)).blob());
    Object.assign(document.createElement("a"), { href: address, download: `${feed}-${route}` }).click();
    URL.revokeObjectURL(address);
    note.hidden = true;
  } catch (error) {
    Object.assign(note, { textContent: `No ${route}: ${error.message}.`, hidden: false });
  }
}
