"""Every name that a user's program can depend on, as lines of text."""

import inspect

import typer
from prometheus_client.parser import text_string_to_metric_families
from pydantic import TypeAdapter

import amco_ray
from amco_ray.cli.main import app
from amco_ray.service.config import ServiceConfig
from amco_ray.sim.scenario import EventScenario, SlottedScenario
from amco_ray.training.recipe import Recipe
from tests.commands import eventually
from tests.service.harness import Local, Scripted


def commands():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        yield f"amco {name}".strip()
        for parameter in command.params:
            yield from (" ".join(f"amco {name} {flag}".split()) for flag in parameter.opts)


def fields(schema, root, path):
    """Each property and each choice in a JSON schema, however deep."""
    if "$ref" in schema:
        reference, schema = schema["$ref"], root
        for step in reference.split("/")[1:]:
            schema = schema[step]
    for choice in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{path} = {choice}"
    for inner in (*schema.get("anyOf", ()), *schema.get("prefixItems", ()), schema.get("items")):
        if inner:
            yield from fields(inner, root, path)
    for name, inner in schema.get("properties", {}).items():
        yield f"{path} {name}"
        yield from fields(inner, root, f"{path} {name}")


def keys(value, path):
    if isinstance(value, list):
        for each in value:
            yield from keys(each, path)
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield f"{path} {name}"
            yield from keys(inner, f"{path} {name}")


def files():
    kinds = {"service": ServiceConfig, "recipe": Recipe}
    for kind, model in (kinds | {"event": EventScenario, "slotted": SlottedScenario}).items():
        schema = TypeAdapter(model).json_schema()
        yield from fields(schema, schema, f"{kind} file:")


def service():
    with Local(Scripted()) as local:
        api = local.http.get("/openapi.json").json()
        for path, methods in api["paths"].items():
            for method, operation in methods.items():
                yield (route := f"{method.upper()} {path}")
                yield from (f"{route} ?{each['name']}" for each in operation.get("parameters", ()))
                for kind, body in operation.get("requestBody", {}).get("content", {}).items():
                    yield from fields(body["schema"], api, f"{route} takes {kind}:")
        yield from keys(local.generate().json(), "an image reply gives")
        yield from keys(local.generate(0).json(), "an error gives")
        plan = local.http.post("/v1/plan", json={"task": {}})
        yield from keys(plan.json(), "POST /v1/plan gives")
        eventually(lambda: local.http.get("/v1/cluster?timeline=1").json()["nodes"][0]["timeline"])
        for path in ("cluster?timeline=1", "models", "policy", "targets"):
            yield from keys(local.http.get(f"/v1/{path}").json(), f"GET /v1/{path} gives")
        for family in text_string_to_metric_families(local.http.get("/metrics").text):
            for sample in family.samples:
                if sample.name.startswith("amco_"):
                    yield f"metric {sample.name}"
                    yield from (f"metric {sample.name} {label}" for label in sample.labels)


def signature(name, function):
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = f" at {place}" if each.kind < each.VAR_POSITIONAL else ""
        # Spelt with its place, so that a new argument cannot push in before it.
        yield f"{name}({each.name}{where})"
        if each.default is not each.empty:
            yield f"{name}({each.name}={each.default!r})"
        elif each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"required: {name}({each.name})"


def python():
    for name in amco_ray.__all__:
        thing = getattr(amco_ray, name)
        plain = name in ("UserError", "Policy")
        yield from [name] if plain else signature(name, thing)
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if not member.startswith("_"):
                bound = getattr(thing, member)
                routine = inspect.isroutine(value) and callable(bound)
                yield from signature(f"{name}.{member}", bound) if routine else [f"{name}.{member}"]


def surface():
    return {*commands(), *files(), *service(), *python()}
