// The newest prompts of the ComfyUI port, each with the nodes that ran it or are running it.

import { byId, call, element, readFile, seconds } from "./page.js";

const POLL_MS = 1000;
const MOST_PROMPTS = 12;
const MOST_PICTURES = 4;

const rows = new Map(); // by their jobs' ids
let isPolling = false;

export function offerComfy(cluster) {
  const nodes = cluster.nodes.filter((node) => node.comfy_url);
  if (!nodes.length) return;
  const own = nodes.find((node) => node.name === cluster.station);
  const url = new URL((own ?? nodes[0]).comfy_url);
  // A station knows itself by an address that this browser may not.
  if (own || url.hostname === "127.0.0.1") url.hostname = location.hostname;
  Object.assign(byId("comfy-link"), { href: url.href, hidden: false });
  if (!isPolling) poll();
}

async function poll() {
  isPolling = true;
  try {
    if (!document.hidden && byId("key-form").hidden) {
      const { data } = await (await call("v1/jobs?limit=100")).json();
      await show(data.filter((job) => job.comfy));
    }
  } catch {
    // The header already says what is wrong with the service.
  }
  setTimeout(poll, POLL_MS);
}

async function show(prompts) {
  // A long queue would otherwise hide all that runs and all that is done.
  const waiting = prompts.filter((job) => stateOf(job) === "waiting");
  const hidden = new Set(waiting.slice(0, -2));
  const shown = prompts.filter((job) => !hidden.has(job)).slice(0, MOST_PROMPTS);
  for (const id of rows.keys()) if (!shown.some((job) => job.id === id)) rows.delete(id);
  byId("prompts").hidden = !shown.length;
  byId("more-prompts").textContent = hidden.size ? `and ${hidden.size} more that wait` : "";
  byId("prompt-rows").replaceChildren(...shown.map(row));
  for (const job of shown) await addPictures(job);
}

function stateOf({ status, comfy }) {
  if (comfy.interrupted) return "interrupted";
  if (status === "succeeded") return "done";
  if (status === "failed") return "failed";
  return comfy.running.length ? "running" : "waiting";
}

function row(job) {
  const { comfy } = job;
  if (!rows.has(job.id)) rows.set(job.id, element("td", "pictures"));
  const state = stateOf(job);
  const running = comfy.running.map(({ node, step }) => (step ? `${node}: ${step}` : node));
  const files = comfy.files > comfy.pictures ? `, ${comfy.files} file${comfy.files > 1 ? "s" : ""}` : "";
  const outcome = element("td", state === "failed" ? "error" : "", state);
  if (state === "done") outcome.textContent = `done in ${seconds(comfy.run_s)}${files}`;
  if (state === "failed") outcome.append(element("small", "", job.error.message));
  return element(
    "tr",
    state,
    element("td", "muted", `#${comfy.number}`),
    element("td", "", comfy.model || "no model"),
    element("td", "nodes", (running.length ? running : comfy.ran_on).join(", ")),
    outcome,
    rows.get(job.id),
  );
}

async function addPictures(job) {
  const cell = rows.get(job.id);
  if (job.status !== "succeeded" || cell.dataset.asked) return;
  cell.dataset.asked = "yes";
  for (let index = 0; index < Math.min(job.comfy.pictures, MOST_PICTURES); index++) {
    const blob = await (await call(`v1/jobs/${job.id}/images/${index}`)).blob();
    cell.append(Object.assign(new Image(), { src: await readFile(blob, "readAsDataURL"), alt: `Picture ${index + 1}` }));
  }
}
