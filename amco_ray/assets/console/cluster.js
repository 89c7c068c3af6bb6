// Every node's models, speed, backlog and timeline.

import { offerChoices } from "./form.js";
import { byId, call, colourOf, element, seconds } from "./page.js";
import { offerComfy } from "./prompts.js";

const PAST = 0.75; // of the timeline's width; the style sheet draws "now" there
const SPANS_S = [5, 10, 20, 40, 80, 160];

export async function refreshCluster() {
  try {
    show(await (await call("v1/cluster?timeline=true")).json());
  } catch (error) {
    byId("about").replaceChildren(element("span", "error", error.message));
  }
}

function show(cluster) {
  const none = cluster.nodes.some((node) => node.up) ? "no checkpoints" : "no worker is up";
  const model = cluster.model ? `${cluster.model} · ${cluster.size}` : none;
  byId("about").textContent = `${model} · policy ${cluster.policy}${cluster.head_up ? "" : " · the head is away"}`;
  offerChoices(cluster);
  offerComfy(cluster);
  const fastest = Math.min(...cluster.nodes.filter((node) => node.up).map((node) => node.per_image_s));
  const span = SPANS_S.find((each) => each >= 60 * fastest) ?? SPANS_S.at(-1);
  byId("span").textContent = `${span * PAST} s ago to ${span * (1 - PAST)} s ahead`;
  byId("nodes").replaceChildren(...cluster.nodes.map((node) => row(node, fastest, span)));
}

function row(node, fastest, span) {
  const emulated = node.emulated && node.device !== "emulated" ? " (emulated)" : "";
  const name = element("td", "", node.name, element("small", "", (node.server ?? node.device ?? "") + emulated));
  const models = element("td", "models", ...places(node));
  const speed = element("td", "", node.up ? `${seconds(node.per_image_s)} / image` : "down");
  if (node.up) {
    speed.appendChild(element("div", "meter")).style.width = `${(100 * fastest) / node.per_image_s}%`;
  }
  const waiting = `${node.backlog_images} image${node.backlog_images > 1 ? "s" : ""}, ${seconds(node.backlog_s)}`;
  const free = node.others_backlog_s ? `others' work, ${seconds(node.others_backlog_s)}` : "idle";
  const backlog = element("td", "backlog", node.backlog_images ? waiting : node.up ? free : "");
  const visible = node.timeline.filter((batch) => batch.end_s > -span * PAST);
  const lane = element("div", "lane", ...visible.map((batch) => bar(batch, span)));
  return element("tr", node.up ? "" : "down", name, models, speed, backlog, element("td", "wide", lane));
}

// A line for each place that holds any model.
function places(node) {
  const { model, loras } = node.reading ?? {};
  const reading = node.reading ? [loras.length ? `${loras.join(", ")} for ${model}` : model] : [];
  return [
    ["device", node.loaded],
    ["cache", node.cached],
    ["reading", reading],
  ]
    .filter(([, names]) => names.length)
    .map(([place, names]) => {
      const latestFirst = [...names].reverse().join(", ");
      const line = element("small", `place-${place}`, element("span", "muted", place), latestFirst);
      line.title = latestFirst;
      return line;
    });
}

function bar(batch, span) {
  const made = element("div", `batch ${batch.state}`, batch.state === "helping" ? "" : String(batch.images));
  made.style.left = `${100 * (PAST + batch.start_s / span)}%`;
  made.style.width = `${(100 * (batch.end_s - batch.start_s)) / span}%`;
  made.style.background = colourOf(batch.task);
  return made;
}
