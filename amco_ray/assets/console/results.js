// Following each request as a job, which a reload finds again, and showing its images.
import { byId, call, colourOf, element, readFile, seconds } from "./page.js";

const POLL_MS = 200;
const MOST_RESULTS = 20;

const running = JSON.parse(sessionStorage.getItem("jobs") ?? "{}");
const remember = () => sessionStorage.setItem("jobs", JSON.stringify(running));

export function resumeResults() {
  for (const [id, { prompt, count }] of Object.entries(running)) showResult(prompt, count, { id });
}

export async function showResult(prompt, count, accepted) {
  const [dot, outcome] = [element("span", "dot"), element("span", "outcome muted", "working…")];
  const [cancel, abort] = [element("button", "", "Cancel"), new AbortController()];
  cancel.addEventListener("click", () => abort.abort(new Error("cancelled")));
  const tiles = Array.from({ length: count }, () => element("div", "tile"));
  const heading = element("h2", "", dot, element("span", "prompt", prompt), outcome, cancel);
  const warnings = element("ul", "warnings");
  const card = element("article", "card result waiting", heading, warnings, element("div", "tiles", ...tiles));
  addCard(card);

  let id;
  try {
    const first = await accepted;
    if ((id = first.id)) running[id] = { prompt, count };
    remember();
    for (let done = false; !done; await new Promise((wake) => setTimeout(wake, POLL_MS))) {
      abort.signal.throwIfAborted();
      try {
        const job = id ? await (await call(`v1/jobs/${id}`)).json() : first;
        if (job.amco) dot.style.background = colourOf(job.amco.id);
        warnings.replaceChildren(...(job.amco?.warnings ?? []).map((warning) => element("li", "", warning)));
        for (const origin of job.amco?.images ?? []) await fill(tiles[origin.index], origin, job);
        if (job.error) throw Object.assign(new Error(job.error.message), { status: 400 });
        done = job.status === "succeeded";
        outcome.textContent = done ? summary(job.amco) : `${job.status}: ${job.progress.done} of ${count}`;
      } catch (error) {
        if (error.status === 400 || error.status === 404) throw error;
        outcome.textContent = "waiting for the service…";
      }
    }
  } catch (error) {
    outcome.replaceChildren(element("span", "error", error.message));
    for (const tile of tiles) if (!tile.firstChild) tile.remove();
  }
  cancel.remove();
  card.classList.remove("waiting");
  if (!id) return;
  delete running[id];
  remember();
  call(`v1/jobs/${id}`, { method: "DELETE" }).catch(() => {}); // it expires anyway
}

const summary = (task) => `${task.model} · ${seconds(task.makespan_s)}, predicted ${seconds(task.predicted_makespan_s)}`;

function addCard(card) {
  byId("welcome")?.remove();
  byId("results").prepend(card);
  byId("results").querySelectorAll(".result")[MOST_RESULTS]?.remove();
  byId("results").scrollTop = 0;
}

async function fetched(job, index) {
  return readFile(await (await call(`v1/jobs/${job.id}/images/${index}`)).blob(), "readAsDataURL");
}

async function fill(tile, origin, job) {
  if (tile.firstChild) return;
  const src = job.id ? await fetched(job, origin.index) : `data:image/png;base64,${job.data[origin.index].b64_json}`;
  const image = Object.assign(new Image(), { src, alt: `Seed ${origin.seed}` });
  const link = element("a", "", image, element("span", "", origin.flagged ? `${origin.node}: flagged` : origin.node));
  const helped = origin.helpers.length ? `, drawn with help from ${origin.helpers.join(", ")}` : "";
  tile.append(Object.assign(link, { href: image.src, download: `image-${origin.seed}.png`, title: `Save; seed ${origin.seed}${helped}` }));
  if (parseInt(job.amco.rendered_size) > 128) tile.parentNode.style.setProperty("--tile", "200px");
}
