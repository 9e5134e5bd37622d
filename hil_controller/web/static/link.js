// The link to the daemon: requests, the event stream, the token, and whether the data is fresh.

import { duration, element, setPill, showText } from "./view.js";

const RETRY_MS = 2000;
const REQUEST_LIMIT_MS = 10000;
const TOKEN_KEY = "hems-token";

// Not a cookie: browsers send those to every port of a host, and with other origins' requests.
const storage = (() => {
  try {
    return localStorage;
  } catch {
    return {};
  }
})();
let token = storage[TOKEN_KEY];

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function send(path, options) {
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`api/v1/${path}`, { ...options, headers });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({ error: response.statusText }));
  throw Object.assign(new Error(error), { status: response.status });
}

export async function request(path, command) {
  const post = command && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(command),
  };
  return (await send(path, { ...post, signal: AbortSignal.timeout(REQUEST_LIMIT_MS) })).json();
}

/** A plain link could not send the token. */
export async function download(path, name) {
  const href = URL.createObjectURL(await (await send(path, {})).blob());
  Object.assign(element("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), REQUEST_LIMIT_MS);
}

async function askForToken() {
  const input = Object.assign(element("input"), { id: "token", type: "password", required: true });
  Object.assign(input, { autocomplete: "current-password", pattern: "\\s*[!-~]+\\s*", ariaLabel: "Token" });
  const form = element(
    "form",
    "card sign-in",
    element("h2", "", "Enter the token"),
    element("p", "note", "It is set under [web] in the config. This browser will remember it."),
    input,
    token ? element("p", "error", "That token was not accepted.") : "",
    element("button", "primary", "Open"),
  );
  document.querySelector("main").hidden = true;
  document.body.append(form);
  input.focus();
  await new Promise((resolve) => form.addEventListener("submit", (event) => resolve(event.preventDefault())));
  token = storage[TOKEN_KEY] = input.value.trim();
  form.remove();
}

// EventSource cannot send a token, so the stream is read by hand.
async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const blocks = (pending + part.value).split("\n\n");
    pending = blocks.pop();
    for (const block of blocks) {
      const [, name, data] = block.match(/^event: (\w+)\ndata: (.*)$/s);
      yield [name, JSON.parse(data)];
    }
  }
}

/** Calls `handlers[name]` for each event and `handlers.open` for each new stream, for ever. */
export async function follow(handlers) {
  let state = null;
  let heardMs = performance.now();
  let trouble = null;
  let locked = false;
  let stream = new AbortController();

  function showFreshness() {
    const silentS = (performance.now() - heardMs) / 1000;
    const silent = silentS > (state?.stale_after_s ?? 10);
    const stale = !locked && Boolean(trouble || silent || state?.stale);
    const cause = trouble ?? (silent ? "The controller is not answering." : "The control loop is not running.");
    const age = state?.age_s == null ? "" : ` These figures are ${duration(state.age_s + silentS)} old.`;
    document.body.classList.toggle("stale", stale);
    showText("stale", stale ? cause + age : null);
    if (locked) setPill("link", "Locked", "");
    else if (stale) setPill("link", "Stale", "warn");
    else setPill("link", state ? "Live" : "Connecting", state ? "good" : "");
  }
  setInterval(showFreshness, 1000);
  // A hidden tab costs the daemon nothing, and leaves the browser's few connections to the others.
  document.addEventListener("visibilitychange", () => document.hidden && stream.abort());

  for (;;) {
    while (document.hidden) await sleep(200);
    stream = new AbortController();
    let giveUp;
    const expectMore = () => {
      clearTimeout(giveUp);
      giveUp = setTimeout(() => stream.abort(), 3000 * (state?.stale_after_s ?? 5));
    };
    try {
      expectMore();
      const response = await send("events", { signal: stream.signal });
      handlers.open();
      for await (const [name, value] of events(response)) {
        expectMore();
        if (name === "state") [state, heardMs, trouble] = [value, performance.now(), null];
        document.querySelector("main").hidden = !state;
        handlers[name]?.(value);
        showFreshness();
      }
      throw new Error("the stream ended");
    } catch (error) {
      clearTimeout(giveUp);
      if (error.status === 401) {
        locked = true;
        showFreshness();
        await askForToken();
        [locked, heardMs, trouble] = [false, performance.now(), null];
      } else if (!stream.signal.aborted) {
        trouble = error.status ? `Refused: ${error.message}.` : "No connection to the controller.";
        showFreshness();
        await sleep(RETRY_MS);
      }
    }
  }
}
