// Dropped files and pasted text. One that holds settings fills the form; any other picture is edited.

import { closeEditor, openEditor } from "./editor.js";
import { fillForm, readForm } from "./form.js";
import { byId, callApi, listItems, readFile } from "./page.js";

const SETTINGS_LINE = /\bSteps: \d+,/;

let formBefore = null; // what Undo brings back
let takenPicture = null; // what "Edit it instead" opens
let latestFile = null; // the answer about any earlier file is ignored

export function startDropAndPaste() {
  byId("file").addEventListener("change", ({ target }) => {
    if (target.files[0]) openFile(target.files[0]);
    target.value = "";
  });
  addEventListener("dragover", (event) => event.preventDefault());
  addEventListener("drop", (event) => {
    event.preventDefault();
    if (event.dataTransfer.files[0]) openFile(event.dataTransfer.files[0]);
  });
  byId("prompt").addEventListener("paste", async ({ clipboardData }) => {
    const text = clipboardData.getData("text");
    if (!SETTINGS_LINE.test(text)) return;
    // The text is pasted as usual meanwhile, so Undo brings it back as a mere prompt.
    const found = await settingsIn(async () => ({ text }));
    if (found.request) takeSettings(found, "the pasted text");
  });
  byId("undo").addEventListener("click", undo);
  byId("edit-instead").addEventListener("click", () => {
    undo();
    openEditor(takenPicture);
  });
  byId("dismiss").addEventListener("click", () => (byId("taken").hidden = true));
}

async function openFile(file) {
  latestFile = file;
  const isText = file.type.startsWith("text/") || file.type === "application/json";
  const found = await settingsIn(async () =>
    isText ? { text: await readFile(file, "readAsText") } : { image: await readFile(file, "readAsDataURL") },
  );
  if (file !== latestFile) return;
  if (found.request) {
    closeEditor();
    return takeSettings(found, file.name, isText ? null : file);
  }
  byId("taken").hidden = true;
  // Nobody expects settings of a photo, so only a picture that may have some gets an explanation.
  if (isText || found.mayHaveSettings) showNotice(`No settings were taken from ${file.name}.`, found.warnings);
  if (!isText) openEditor(file);
}

// Ask the service which settings a picture or a text holds. A failure comes back as a warning.
async function settingsIn(makeBody) {
  try {
    const options = { method: "POST", headers: { "Content-Type": "application/json" } };
    const reply = await callApi("sdapi/v1/png-info", { ...options, body: JSON.stringify(await makeBody()) });
    const { amco, items } = await reply.json();
    return { ...amco, mayHaveSettings: "prompt" in items || "workflow" in items };
  } catch (error) {
    return { warnings: [error.message], mayHaveSettings: true };
  }
}

function takeSettings({ request, warnings }, source, picture = null) {
  formBefore = readForm();
  takenPicture = picture;
  fillForm(request);
  byId("more").open = true;
  showNotice(`Took the settings of ${source}.`, warnings);
  byId("undo").hidden = false;
  byId("edit-instead").hidden = !picture;
}

function showNotice(message, warnings) {
  byId("taken-from").textContent = message;
  byId("taken-warnings").replaceChildren(...listItems(warnings));
  byId("undo").hidden = true;
  byId("edit-instead").hidden = true;
  byId("taken").hidden = false;
  byId("taken").scrollIntoView({ block: "nearest" });
}

function undo() {
  fillForm(formBefore);
  byId("taken").hidden = true;
}
