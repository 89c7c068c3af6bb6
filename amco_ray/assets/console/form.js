// The form's controls, as the fields of a request. Each control's id is its field's name.

import { byId, element } from "./page.js";

const MAIN_FIELDS = ["prompt", "model", "sampler", "size", "seed"];
// Those under "More settings".
const MORE_FIELDS = ["negative_prompt", "steps", "guidance_scale", "clip_skip", "scheduler", "vae", "prompt_syntax"];
const HIRES_FIELDS = ["scale", "size", "strength", "steps", "upscaler"];
const EXAMPLE_PROMPT = byId("prompt").placeholder;

export function startForm() {
  byId("request").addEventListener("input", refreshMore);
  // The browser cannot point at a bad value that is folded away.
  byId("more").addEventListener("invalid", () => (byId("more").open = true), true);
  byId("hires-scale").addEventListener("input", () => (byId("hires-size").value = ""));
  byId("hires-size").addEventListener("input", () => (byId("hires-scale").value = ""));
  byId("reset").addEventListener("click", () => fillMore({}));
  refreshMore();
}

// The request's fields, without those whose controls are empty.
export function readForm() {
  const fields = { ...read([...MAIN_FIELDS, ...MORE_FIELDS]), n: Number(byId("count").value) };
  if (byId("hires").checked) fields.hires = read(HIRES_FIELDS, "hires-");
  const loras = [...byId("taken-loras").children].map((row) => row.lora);
  return loras.length ? { ...fields, loras } : fields;
}

// Show a request's fields in the form. A control whose field is missing is emptied.
export function fillForm(fields) {
  fill(MAIN_FIELDS, fields);
  // An empty box stands for its example, but a picture may have been drawn from no prompt at all.
  byId("prompt").placeholder = fields.prompt === "" ? "" : EXAMPLE_PROMPT;
  byId("count").value = fields.n ?? 1;
  byId("taken-loras").replaceChildren(...(fields.loras ?? []).map((lora) => loraRow({ ...lora })));
  fillMore(fields);
}

// Fill the menus with what the service has.
export function offerChoices(cluster) {
  offer("model", cluster.model ?? "", cluster.models.filter((name) => name !== cluster.model));
  offer("sampler", "auto", cluster.samplers);
  offer("scheduler", "the model's", cluster.schedulers);
  offer("vae", "the model's", ["None", ...cluster.vaes], { None: "built-in" });
  offer("hires-upscaler", "Latent", cluster.upscalers.filter((name) => name !== "Latent"));
  offer("lora", "add one…", cluster.loras);
  byId("lora-field").hidden = !cluster.loras.length;
  byId("count").max = cluster.limits.images;
  const embeddings = `Embeddings, to name in either prompt: ${cluster.embeddings.join(", ")}`;
  if (byId("embeddings").textContent !== embeddings) byId("embeddings").textContent = embeddings;
  byId("embeddings").hidden = !cluster.embeddings.length;
}

function read(names, prefix = "") {
  const fields = {};
  for (const name of names) {
    const { type, value } = byId(prefix + name);
    if (value) fields[name] = type === "number" ? Number(value) : value;
  }
  return fields;
}

function fill(names, fields, prefix = "") {
  for (const name of names) {
    const control = byId(prefix + name);
    const value = String(fields[name] ?? "");
    if (control.options) choose(control, value);
    else control.value = value;
  }
}

function fillMore(fields) {
  fill(MORE_FIELDS, fields);
  fill(HIRES_FIELDS, fields.hires ?? {}, "hires-");
  byId("hires").checked = Boolean(fields.hires);
  refreshMore();
}

function refreshMore() {
  const hiresIsOn = byId("hires").checked;
  byId("hires-settings").hidden = !hiresIsOn;
  byId("hires-settings").disabled = !hiresIsOn;
  const count = Object.keys(read(MORE_FIELDS)).length + (hiresIsOn ? 1 : 0);
  byId("more-count").textContent = count ? `(${count} set)` : "";
}

// A name that is not on the menu is added to it. The service knows other spellings of its names,
// and says which are nearest if it has no such thing.
function choose(menu, name) {
  if (![...menu.options].some((option) => option.value === name)) {
    if (menu.options[0]?.text === name) name = "";
    else menu.add(new Option(name, name));
  }
  menu.value = name;
}

// Rebuilding a menu would close it, so that happens only when its choices change.
function offer(id, defaultLabel, names, labels = {}) {
  const menu = byId(id);
  const choices = JSON.stringify([defaultLabel, names]);
  if (menu.dataset.choices === choices) return;
  const chosen = menu.value;
  const label = (name) => (Object.hasOwn(labels, name) ? labels[name] : name);
  menu.dataset.choices = choices;
  menu.replaceChildren(new Option(defaultLabel, ""), ...names.map((name) => new Option(label(name), name)));
  choose(menu, chosen);
}

// A picture's LoRAs stay out of the prompt, since not every name can be written as a tag.
function loraRow(lora) {
  const weights = { text_scale: "Text encoders' weight", scale: "Weight" };
  const inputs = Object.keys(weights).filter((key) => key in lora).map((key) => {
    const input = Object.assign(element("input"), { type: "number", step: "any", required: true, value: lora[key] });
    input.title = input.ariaLabel = `${weights[key]} of ${lora.name}`;
    input.addEventListener("input", () => (lora[key] = Number(input.value)));
    return input;
  });
  const name = Object.assign(element("span", "", lora.name), { title: `LoRA ${lora.name}` });
  const remove = Object.assign(element("button", "", "×"), { type: "button", ariaLabel: `Remove ${lora.name}` });
  const row = Object.assign(element("div", "row", name, ...inputs, remove), { lora });
  remove.addEventListener("click", () => row.remove());
  return row;
}
