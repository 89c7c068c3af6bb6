// Every node's models, speed, backlog and timeline.

import { offerComfy } from "./comfy_prompts.js";
import { offerChoices } from "./form.js";
import { byId, callApi, colourOf, countOf, element, formatSeconds } from "./page.js";

const PAST_SHARE = 0.75; // of the timeline's width; the style sheet draws "now" there
const SPANS_S = [5, 10, 20, 40, 80, 160]; // the lengths of time that the timeline can show
const IMAGES_IN_SPAN = 60; // of the fastest node

export async function refreshCluster() {
  try {
    show(await (await callApi("v1/cluster?timeline=true")).json());
  } catch (error) {
    byId("about").replaceChildren(element("span", "error", error.message));
  }
}

function show(cluster) {
  const whyNoModel = cluster.nodes.some((node) => node.up) ? "no checkpoints" : "no worker is up";
  const model = cluster.model ? `${cluster.model} · ${cluster.size}` : whyNoModel;
  byId("about").textContent = `${model} · policy ${cluster.policy}${cluster.head_up ? "" : " · the head is away"}`;
  offerChoices(cluster);
  offerComfy(cluster);
  const fastest = Math.min(...cluster.nodes.filter((node) => node.up).map((node) => node.per_image_s));
  const span = SPANS_S.find((length) => length >= IMAGES_IN_SPAN * fastest) ?? SPANS_S.at(-1);
  byId("span").textContent = `${span * PAST_SHARE} s ago to ${span * (1 - PAST_SHARE)} s ahead`;
  byId("nodes").replaceChildren(...cluster.nodes.map((node) => nodeRow(node, fastest, span)));
}

function nodeRow(node, fastest, span) {
  const emulated = node.emulated && node.device !== "emulated" ? " (emulated)" : "";
  const name = element("td", "", node.name, element("small", "", (node.server ?? node.device ?? "") + emulated));
  const models = element("td", "models", ...modelPlaces(node));
  const speed = element("td", "", node.up ? `${formatSeconds(node.per_image_s)} / image` : "down");
  if (node.up) {
    const meter = element("div", "meter");
    meter.style.width = `${(100 * fastest) / node.per_image_s}%`;
    speed.append(meter);
  }
  const backlog = element("td", "backlog", describeBacklog(node));
  const visible = node.timeline.filter((batch) => batch.end_s > -span * PAST_SHARE);
  const lane = element("div", "lane", ...visible.map((batch) => batchBar(batch, span)));
  return element("tr", node.up ? "" : "down", name, models, speed, backlog, element("td", "wide", lane));
}

function describeBacklog(node) {
  if (node.backlog_images) return `${countOf(node.backlog_images, "image")}, ${formatSeconds(node.backlog_s)}`;
  if (!node.up) return "";
  return node.others_backlog_s ? `others' work, ${formatSeconds(node.others_backlog_s)}` : "idle";
}

// A line for each place that holds any model.
function modelPlaces(node) {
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

function batchBar(batch, span) {
  const bar = element("div", `batch ${batch.state}`, batch.state === "helping" ? "" : String(batch.images));
  bar.style.left = `${100 * (PAST_SHARE + batch.start_s / span)}%`;
  bar.style.width = `${(100 * (batch.end_s - batch.start_s)) / span}%`;
  bar.style.background = colourOf(batch.task);
  return bar;
}
