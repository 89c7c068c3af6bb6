// The OpenAPI document as a page.

import { byId, callApi, element, startKeyForm } from "./page.js";

// The schema with its reference followed. Of several types, the first that is not null is taken.
function resolve(api, schema) {
  const plain = { ...schema, ...schema.anyOf?.find((choice) => choice.type !== "null") };
  return plain.$ref ? { ...api.components.schemas[plain.$ref.split("/").at(-1)], ...plain } : plain;
}

function typeOf(api, schema) {
  if (schema.type === "array") return `list of ${typeOf(api, resolve(api, schema.items))}s`;
  if (schema.contentMediaType || schema.format === "binary") return "file";
  return schema.enum?.join(" | ") ?? schema.const ?? schema.type ?? "any";
}

function defaultOf(schema) {
  const isSimple = ["string", "number", "boolean"].includes(typeof schema.default);
  return isSimple ? JSON.stringify(schema.default) : "";
}

// A row for each field of a request's body, and for the fields within those.
function rows(api, body, prefix = "") {
  return Object.entries(body.properties ?? {}).flatMap(([name, property]) => {
    const schema = resolve(api, property);
    const defaultText = body.required?.includes(name) ? "required" : defaultOf(schema);
    const cells = [prefix + name, typeOf(api, schema), defaultText, schema.description ?? ""];
    const row = element("tr", "", ...cells.map((cell) => element("td", "", cell)));
    return [row, ...rows(api, schema.items ? resolve(api, schema.items) : schema, `${prefix}${name}.`)];
  });
}

function routeCard(api, path, method, operation) {
  const card = element("section", "card", element("h2", "", `${method.toUpperCase()} ${path}`));
  card.append(element("p", "muted", operation.description));
  for (const [type, { schema }] of Object.entries(operation.requestBody?.content ?? {})) {
    const headings = [type, "Type", "Default", ""].map((text) => element("th", "", text));
    card.append(element("table", "", element("tr", "", ...headings), ...rows(api, resolve(api, schema))));
  }
  return card;
}

async function show() {
  try {
    const api = await (await callApi("openapi.json")).json();
    const cards = Object.entries(api.paths).flatMap(([path, methods]) =>
      Object.entries(methods).map(([method, operation]) => routeCard(api, path, method, operation)));
    byId("reference").replaceChildren(...cards);
  } catch (error) {
    byId("reference").replaceChildren(element("p", "card error", error.message));
  }
}

startKeyForm(show);
show();
