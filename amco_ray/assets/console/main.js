// Sending requests, and showing their images as they arrive.

import { refreshCluster } from "./cluster.js";
import { startEditor, uploads } from "./editor.js";
import { askForKey, byId, call, colourOf, element, seconds } from "./page.js";

const POLL_MS = 250;
const MOST_RESULTS = 20;

function addResult(card) {
  byId("welcome")?.remove();
  byId("results").prepend(card);
  byId("results").children[MOST_RESULTS]?.remove();
  byId("results").scrollTop = 0;
}

async function send(fields, signal) {
  const files = await uploads();
  if (!files) {
    const headers = { "Content-Type": "application/json" };
    return call("v1/images/generations", { method: "POST", headers, body: JSON.stringify(fields), signal });
  }
  const body = new FormData();
  for (const [name, value] of Object.entries({ ...fields, ...files })) body.append(name, value);
  return call("v1/images/edits", { method: "POST", body, signal });
}

async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (pending + chunk.value).split("\n");
    pending = lines.pop();
    for (const line of lines) if (line.startsWith("data: ")) yield JSON.parse(line.slice(6));
  }
}

function fill(tile, event) {
  const origin = event.amco.images[0];
  const image = Object.assign(new Image(), { src: `data:image/png;base64,${event.b64_json}`, alt: `Seed ${origin.seed}` });
  const link = element("a", "", image, element("span", "", origin.flagged ? `${origin.node}: flagged` : origin.node));
  tile.append(Object.assign(link, { href: image.src, download: `image-${origin.seed}.png`, title: `Save; seed ${origin.seed}` }));
  if (parseInt(event.amco.rendered_size) > 128) tile.parentNode.style.setProperty("--tile", "200px");
}

async function request() {
  const prompt = byId("prompt").value || byId("prompt").placeholder;
  const fields = { prompt, n: Number(byId("count").value), stream: true };
  for (const name of ["steps", "seed"]) if (byId(name).value) fields[name] = Number(byId(name).value);
  for (const name of ["model", "sampler"]) if (byId(name).value) fields[name] = byId(name).value;
  const [dot, outcome] = [element("span", "dot"), element("span", "outcome muted", "working…")];
  const [cancel, abort] = [element("button", "", "Cancel"), new AbortController()];
  cancel.addEventListener("click", () => abort.abort(new Error("cancelled")));
  const tiles = Array.from({ length: fields.n }, () => element("div", "tile"));
  const heading = element("h2", "", dot, element("span", "prompt", prompt), outcome, cancel);
  const [warnings, warned] = [element("ul", "warnings"), new Set()];
  const card = element("article", "card result waiting", heading, warnings, element("div", "tiles", ...tiles));
  addResult(card);
  try {
    const response = await send(fields, abort.signal);
    dot.style.background = colourOf(response.headers.get("x-request-id"));
    let [arrived, task] = [0, null];
    for await (const event of events(response)) {
      if (event.error) throw new Error(event.error.message);
      task = event.amco;
      for (const warning of task.warnings) warned.add(warning);
      warnings.replaceChildren(...[...warned].map((warning) => element("li", "", warning)));
      fill(tiles[task.images[0].index], event);
      outcome.textContent = `${++arrived} of ${fields.n}`;
    }
    outcome.textContent = `${task.model} · ${seconds(task.makespan_s)}, predicted ${seconds(task.predicted_makespan_s)}`;
  } catch (error) {
    outcome.replaceChildren(element("span", "error", error.message));
    for (const tile of tiles) if (!tile.firstChild) tile.remove();
  }
  cancel.remove();
  card.classList.remove("waiting");
}

async function poll() {
  if (!document.hidden && byId("key-form").hidden) await refreshCluster();
  setTimeout(poll, POLL_MS);
}

byId("request").addEventListener("submit", (event) => {
  event.preventDefault();
  request();
});
byId("prompt").addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  byId("request").requestSubmit();
});
byId("lora").addEventListener("change", ({ target }) => {
  byId("prompt").value = `${byId("prompt").value || byId("prompt").placeholder} <lora:${target.value}:1>`;
  target.value = "";
});
startEditor();
askForKey(refreshCluster);
poll();
