// What every part of the console uses. Text only ever enters the page as text nodes.

export const byId = (id) => document.getElementById(id);

// A new element. Each child is an element or a string.
export function element(tag, className = "", ...children) {
  const created = document.createElement(tag);
  created.className = className;
  created.append(...children);
  return created;
}

// `method` names one of FileReader's, such as "readAsText".
export function readFile(blob, method) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.addEventListener("load", () => resolve(reader.result));
    reader.addEventListener("error", () => reject(reader.error));
    reader[method](blob);
  });
}

export const formatSeconds = (value) => `${value >= 100 ? Math.round(value) : value.toPrecision(3)} s`;

// Such as "1 file" or "2 files".
export const countOf = (count, noun) => `${count} ${noun}${count > 1 ? "s" : ""}`;

export const listItems = (texts) => texts.map((text) => element("li", "", text));

// Polling rests while the tab is hidden, or while the page waits for a key.
export const mayPoll = () => !document.hidden && byId("key-form").hidden;

const COLOURS = ["#6ea8fe", "#5fd0a5", "#f5b454", "#e68ad0", "#a99bff", "#ff9478", "#62d2e8", "#c5d86d"];
const MAX_REMEMBERED_COLOURS = 5000;
const colours = new Map(); // by task id, oldest first
let nextColour = 0;

// A task has one colour, in its result's card and in the timeline.
export function colourOf(task) {
  if (!colours.has(task)) colours.set(task, COLOURS[nextColour++ % COLOURS.length]);
  if (colours.size > MAX_REMEMBERED_COLOURS) colours.delete(colours.keys().next().value);
  return colours.get(task);
}

// The form stays hidden until `callApi` is refused for lack of a key.
export function startKeyForm(onKey) {
  byId("key-form").addEventListener("submit", (event) => {
    event.preventDefault();
    sessionStorage.setItem("key", byId("key").value.trim());
    byId("key-form").hidden = true;
    onKey();
  });
}

// Fetch with the API key. A refusal is thrown, with the service's message and, unless it is for the key, its `status`.
export async function callApi(path, options = {}) {
  const key = sessionStorage.getItem("key");
  const headers = { ...options.headers, ...(key && { Authorization: `Bearer ${key}` }) };
  const response = await fetch(path, { ...options, headers });
  if (response.ok) return response;
  const { status } = response;
  if (status !== 401) throw Object.assign(new Error((await response.json()).error.message), { status });
  byId("key-form").hidden = false;
  throw new Error(key ? "That key is not this service's." : "This service needs its API key.");
}

// One of a job's pictures, as a data URL. An <img> could not send the API key by itself.
export async function fetchJobPicture(jobId, index) {
  const response = await callApi(`v1/jobs/${jobId}/images/${index}`);
  return readFile(await response.blob(), "readAsDataURL");
}
