// Sending the form, and the page's start.

import { refreshCluster } from "./cluster.js";
import { startDropAndPaste } from "./drop_and_paste.js";
import { editorFields, isEditing, startEditor } from "./editor.js";
import { readForm, startForm } from "./form.js";
import { byId, callApi, mayPoll, startKeyForm } from "./page.js";
import { resumeResults, showResult } from "./results.js";

const POLL_MS = 250;
const INSUFFICIENT_STORAGE = 507;

async function send(fields, headers) {
  const editFields = await editorFields();
  if (!editFields) {
    headers["Content-Type"] = "application/json";
    return callApi("v1/images/generations", { method: "POST", headers, body: JSON.stringify(fields) });
  }
  const body = new FormData();
  for (const [name, value] of Object.entries({ ...fields, ...editFields })) {
    body.append(name, Array.isArray(value) ? JSON.stringify(value) : value);
  }
  return callApi("v1/images/edits", { method: "POST", headers, body });
}

// Send the request as a job, and return that job. If the service has no room to store one, send it
// again as a plain request, and return its whole reply in the form of a finished job with no id.
async function submitJob(fields) {
  try {
    return await (await send({ ...fields, response_format: "url" }, { Prefer: "respond-async" })).json();
  } catch (error) {
    if (error.status !== INSUFFICIENT_STORAGE) throw error;
    return { ...(await (await send(fields, {})).json()), status: "succeeded" };
  }
}

function submitForm() {
  const fields = { prompt: byId("prompt").placeholder, ...readForm() };
  if (isEditing()) delete fields.hires;
  showResult(fields.prompt, fields.n, submitJob(fields));
}

async function poll() {
  if (mayPoll()) await refreshCluster();
  setTimeout(poll, POLL_MS);
}

byId("request").addEventListener("submit", (event) => {
  event.preventDefault();
  submitForm();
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
startForm();
startEditor();
startDropAndPaste();
startKeyForm(refreshCluster);
resumeResults();
poll();
