// Following each request as a job, which a reload finds again, and showing its pictures.

import { byId, callApi, colourOf, element, fetchJobPicture, formatSeconds, listItems } from "./page.js";

const POLL_MS = 200;
const MAX_RESULTS = 20;
const LARGEST_SMALL_WIDTH = 128; // wider pictures get larger tiles

// The prompt and count of each unfinished job, by its id.
const openJobs = JSON.parse(sessionStorage.getItem("jobs") ?? "{}");
const saveOpenJobs = () => sessionStorage.setItem("jobs", JSON.stringify(openJobs));

export function resumeResults() {
  for (const [id, { prompt, count }] of Object.entries(openJobs)) showResult(prompt, count, { id });
}

// Add a card for a request, and fill it in until its job ends or the user cancels it.
// `submitted` is the job, or a promise of it. One with no id is a whole reply, which needs no polling.
export async function showResult(prompt, count, submitted) {
  const card = addCard(prompt, count);
  const cancelling = new AbortController();
  card.cancelButton.addEventListener("click", () => cancelling.abort(new Error("cancelled")));

  let id;
  try {
    const job = await submitted;
    id = job.id;
    if (id) {
      openJobs[id] = { prompt, count };
      saveOpenJobs();
    }
    await followJob(card, job, cancelling.signal);
  } catch (error) {
    card.outcome.replaceChildren(element("span", "error", error.message));
    for (const tile of card.tiles) {
      if (!tile.firstChild) tile.remove();
    }
  }
  card.cancelButton.remove();
  card.article.classList.remove("waiting");
  if (id) {
    delete openJobs[id];
    saveOpenJobs();
    // This also cancels a job that still runs. If it fails, the job expires anyway.
    callApi(`v1/jobs/${id}`, { method: "DELETE" }).catch(() => {});
  }
}

// Returns the parts of the new card that change later.
function addCard(prompt, count) {
  const dot = element("span", "dot");
  const outcome = element("span", "outcome muted", "working…");
  const cancelButton = element("button", "", "Cancel");
  const heading = element("h2", "", dot, element("span", "prompt", prompt), outcome, cancelButton);
  const warnings = element("ul", "warnings");
  const tiles = Array.from({ length: count }, () => element("div", "tile"));
  const article = element("article", "card result waiting", heading, warnings, element("div", "tiles", ...tiles));

  byId("welcome")?.remove();
  byId("results").prepend(article);
  byId("results").querySelectorAll(".result")[MAX_RESULTS]?.remove();
  byId("results").scrollTop = 0;
  return { article, dot, outcome, cancelButton, warnings, tiles };
}

// Returns once the job has succeeded. Throws if it fails, is gone, or is cancelled.
async function followJob(card, submittedJob, cancelSignal) {
  const { id } = submittedJob;
  while (true) {
    cancelSignal.throwIfAborted();
    let job = null;
    try {
      const latest = id ? await (await callApi(`v1/jobs/${id}`)).json() : submittedJob;
      await showProgress(card, latest);
      job = latest;
    } catch (error) {
      if (error.status === 400 || error.status === 404) throw error;
      card.outcome.textContent = "waiting for the service…";
    }
    if (job?.error) throw new Error(job.error.message);
    if (job?.status === "succeeded") return;
    await new Promise((wake) => setTimeout(wake, POLL_MS));
  }
}

async function showProgress(card, job) {
  const task = job.amco; // a job that still waits has none
  if (task) card.dot.style.background = colourOf(task.id);
  card.warnings.replaceChildren(...listItems(task?.warnings ?? []));
  for (const origin of task?.images ?? []) await fillTile(card.tiles[origin.index], origin, job);
  if (job.status === "succeeded") {
    const predicted = formatSeconds(task.predicted_makespan_s);
    card.outcome.textContent = `${task.model} · ${formatSeconds(task.makespan_s)}, predicted ${predicted}`;
  } else if (!job.error) {
    card.outcome.textContent = `${job.status}: ${job.progress.done} of ${card.tiles.length}`;
  }
}

// `origin` says which picture this is, and which node drew it.
async function fillTile(tile, origin, job) {
  if (tile.firstChild) return;
  const src = job.id
    ? await fetchJobPicture(job.id, origin.index)
    : `data:image/png;base64,${job.data[origin.index].b64_json}`;
  const image = Object.assign(new Image(), { src, alt: `Seed ${origin.seed}` });
  const label = element("span", "", origin.flagged ? `${origin.node}: flagged` : origin.node);
  const helped = origin.helpers.length ? `, drawn with help from ${origin.helpers.join(", ")}` : "";
  const link = element("a", "", image, label);
  link.href = src;
  link.download = `image-${origin.seed}.png`;
  link.title = `Save; seed ${origin.seed}${helped}`;
  tile.append(link);
  const width = parseInt(job.amco.rendered_size); // from WIDTHxHEIGHT
  if (width > LARGEST_SMALL_WIDTH) tile.parentNode.style.setProperty("--tile", "200px");
}
