// The newest prompts of the ComfyUI port, each with the nodes that ran it or are running it.

import { byId, callApi, countOf, element, fetchJobPicture, formatSeconds, mayPoll } from "./page.js";

const POLL_MS = 1000;
const MAX_PROMPTS = 12;
const MAX_WAITING = 2;
const MAX_PICTURES = 4;

// Each shown job's cell of pictures, by the job's id. Rows are rebuilt at each poll, and these are kept.
const pictureCells = new Map();
let isPolling = false;

// If the service has a ComfyUI port, link to it, and start to show its prompts.
export function offerComfy(cluster) {
  const nodes = cluster.nodes.filter((node) => node.comfy_url);
  if (!nodes.length) return;
  const thisNode = nodes.find((node) => node.name === cluster.station);
  const url = new URL((thisNode ?? nodes[0]).comfy_url);
  // A station knows itself by an address that this browser may not.
  if (thisNode || url.hostname === "127.0.0.1") url.hostname = location.hostname;
  Object.assign(byId("comfy-link"), { href: url.href, hidden: false });
  if (!isPolling) poll();
}

async function poll() {
  isPolling = true;
  try {
    if (mayPoll()) {
      const { data } = await (await callApi("v1/jobs?limit=100")).json();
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
  const hidden = new Set(waiting.slice(0, -MAX_WAITING));
  const shown = prompts.filter((job) => !hidden.has(job)).slice(0, MAX_PROMPTS);
  for (const id of pictureCells.keys()) {
    if (!shown.some((job) => job.id === id)) pictureCells.delete(id);
  }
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
  if (!pictureCells.has(job.id)) pictureCells.set(job.id, element("td", "pictures"));
  const state = stateOf(job);
  const running = comfy.running.map(({ node, step }) => (step ? `${node}: ${step}` : node));
  const files = comfy.files > comfy.pictures ? `, ${countOf(comfy.files, "file")}` : "";
  const outcome = element("td", state === "failed" ? "error" : "", state);
  if (state === "done") outcome.textContent = `done in ${formatSeconds(comfy.run_s)}${files}`;
  if (state === "failed") outcome.append(element("small", "", job.error.message));
  return element(
    "tr",
    state,
    element("td", "muted", `#${comfy.number}`),
    element("td", "", comfy.model || "no model"),
    element("td", "nodes", (running.length ? running : comfy.ran_on).join(", ")),
    outcome,
    pictureCells.get(job.id),
  );
}

async function addPictures(job) {
  const cell = pictureCells.get(job.id);
  if (job.status !== "succeeded" || cell.dataset.asked) return;
  cell.dataset.asked = "yes";
  for (let index = 0; index < Math.min(job.comfy.pictures, MAX_PICTURES); index++) {
    const src = await fetchJobPicture(job.id, index);
    cell.append(Object.assign(new Image(), { src, alt: `Picture ${index + 1}` }));
  }
}
