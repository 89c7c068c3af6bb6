"""Printing a reply from /v1/cluster. An older service's reply lacks some of the keys."""

from typing import Any

from amco_ray.cli.output import printable, show_table
from amco_ray.client.memory_savings import describe_saving

_FILE_LABELS = {"loras": "LoRAs", "vaes": "VAEs", "embeddings": "Embeddings"}


def show_cluster(cluster: dict[str, Any]) -> None:
    model = f"{cluster['model']} at {cluster['size']} and {cluster['steps']} steps"
    _show(f"Policy {cluster['policy']}; {model if cluster['model'] else 'no worker is up'}")
    if not cluster.get("head_up", True):
        _show("The head is away: nothing is restarted, and no node can join, until it is back")
    header = ("node", "state", "device", "image (s)", "set-up (s)", "backlog (s)", "station")
    show_table(header, [_node_row(node) for node in cluster["nodes"]])
    _show_model_places(cluster)
    _show_paragraph(
        [
            f"{label}: {', '.join(cluster[key])}"
            for key, label in _FILE_LABELS.items()
            if cluster.get(key)
        ]
    )
    _show_paragraph([remark for node in cluster["nodes"] for remark in _remarks_on(node)])


def _node_row(node: dict[str, Any]) -> list[str]:
    if not node["up"]:
        return [node["name"], "down", "", "", "", "", node["url"] or ""]
    return [
        node["name"],
        "up, emulated" if node["emulated"] else "up",
        node.get("server") or node["device"],
        *(f"{node[key]:.3g}" for key in ("per_image_s", "setup_s", "backlog_s")),
        node["url"] or "",
    ]


def _show_model_places(cluster: dict[str, Any]) -> None:
    """If there are several models, print which nodes have each one, and in which place."""
    models = cluster.get("models", ())
    if len(models) < 2:
        return
    nodes = cluster["nodes"]
    # For each column, each node's models.
    columns = {
        "on": [node["models"] for node in nodes],
        "loaded on": [node["loaded"] for node in nodes],
    }
    if any(node.get("cached") or node.get("max_cached", 0) != 0 for node in nodes if node["up"]):
        columns["cached on"] = [node["cached"] for node in nodes]
        columns["being read on"] = [_models_being_read(node) for node in nodes]

    def holders(model: str, column: list[list[str]]) -> str:
        pairs = zip(nodes, column, strict=True)
        return ", ".join(node["name"] for node, held in pairs if model in held)

    rows = [[model, *(holders(model, column) for column in columns.values())] for model in models]
    print()
    show_table(("model", *columns), rows)


def _models_being_read(node: dict[str, Any]) -> list[str]:
    reading = node["reading"]
    return [reading["model"]] if reading and not reading["loras"] else []


def _remarks_on(node: dict[str, Any]) -> list[str]:
    name = node["name"]
    remarks = []
    if (reading := node.get("reading")) and reading["loras"]:
        remarks.append(f"{name} is reading {', '.join(reading['loras'])} for {reading['model']}")
    for model, savings in node.get("memory_savings", {}).items():
        ways = [
            describe_saving(saving["size"], saving["tiled_decode"], saving["offload"])
            for saving in savings
        ]
        remarks.append(f"{name} saves memory for {model}: {'; '.join(ways)}")
    if others_s := node.get("others_backlog_s"):
        remarks.append(f"{name}'s server has about {others_s:.0f} s of other people's work")
    if node.get("away"):
        remarks.append(f"{name} waits for its server: {node['away']}")
    for path, problem in node.get("problems", {}).items():
        remarks.append(f"{name} cannot use {path!r}: {problem}")
    return remarks


def _show_paragraph(lines: list[str]) -> None:
    if lines:
        print()
    for line in lines:
        _show(line)


def _show(line: str) -> None:
    print(printable(line))
