// The OpenAPI document as a page.

import { askForKey, byId, call, element } from "./page.js";

function resolve(api, schema) {
  const plain = { ...schema, ...schema.anyOf?.find((each) => each.type !== "null") };
  return plain.$ref ? { ...api.components.schemas[plain.$ref.split("/").at(-1)], ...plain } : plain;
}

function typeOf(api, schema) {
  if (schema.type === "array") return `list of ${typeOf(api, resolve(api, schema.items))}s`;
  if (schema.contentMediaType || schema.format === "binary") return "file";
  return schema.enum?.join(" | ") ?? schema.const ?? schema.type ?? "any";
}

function rows(api, body, prefix = "") {
  return Object.entries(body.properties ?? {}).flatMap(([name, property]) => {
    const schema = resolve(api, property);
    const shown = ["string", "number", "boolean"].includes(typeof schema.default);
    const usual = body.required?.includes(name) ? "required" : shown ? JSON.stringify(schema.default) : "";
    const cells = [prefix + name, typeOf(api, schema), usual, schema.description ?? ""];
    const row = element("tr", "", ...cells.map((cell) => element("td", "", cell)));
    return [row, ...rows(api, schema.items ? resolve(api, schema.items) : schema, `${prefix}${name}.`)];
  });
}

function route(api, path, method, operation) {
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
    const api = await (await call("openapi.json")).json();
    const cards = Object.entries(api.paths).flatMap(([path, methods]) =>
      Object.entries(methods).map(([method, operation]) => route(api, path, method, operation)));
    byId("reference").replaceChildren(...cards);
  } catch (error) {
    byId("reference").replaceChildren(element("p", "card error", error.message));
  }
}

askForKey(show);
show();
