"""`amco demo`: train, serve and draw, all in one command."""

import io
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from amco_ray.cli import options
from amco_ray.cli.cluster_text import show_cluster
from amco_ray.cli.output import describe_shares, note, progress, show_table

if TYPE_CHECKING:
    from amco_ray.client.stations import Client

_NODES = [{"name": "fast"}, {"name": "medium", "slowdown": 1.5}, {"name": "slow", "slowdown": 3}]
_COUNT_BY_PROMPT = {
    "a red circle on a blue background": 12,
    "a yellow triangle on a purple background": 8,
    "a white cross on a green background": 4,
    "a red circle on a blue background <lora:hollow:1>": 4,
    "an orange square on a black background": 1,
}
_METRICS = (
    'amco_requests_total{outcome="ok"}',
    "amco_images_total",
    "amco_makespan_seconds_sum",
    "amco_policy_info",
)


def demo(
    out: Annotated[Path, Option(help="The folder for the trained policy and the pictures.")] = Path(
        "runs/demo"
    ),
    verbose: options.Verbose = False,
) -> None:
    """Train a policy, serve it on three unequal nodes, send requests, and show the result."""
    from amco_ray.client.stations import Client
    from amco_ray.files.disk import make_folder, write_bytes
    from amco_ray.runtime.session import ray_session
    from amco_ray.service.config import load_service
    from amco_ray.service.deploy.embedded import embedded_service
    from amco_ray.training.recipe import load_recipe
    from amco_ray.training.train import train

    make_folder(out)
    policy = out / "demo-policy.safetensors"
    recipe = load_recipe("fast", episodes=48)
    note("Starting Ray on loopback, and training a policy with RLlib")
    with ray_session():
        with tempfile.TemporaryDirectory() as run, progress("Training", recipe.episodes) as update:
            file = train(
                "mixed",
                "adqn-rank",
                out=run,
                recipe=recipe,
                on_progress=lambda report: update(report["episodes"]),
            )
            write_bytes(policy, file.read_bytes())
        config = load_service(port=0, nodes=_NODES, policy=str(policy))
        with embedded_service(config, note) as nodes:
            client = Client(str(nodes[0].url))
            print("\nTwo of the nodes are slowed on purpose, to emulate weaker machines.")
            show_cluster(client.cluster())
            write_bytes(out / "contact-sheet.png", _send_requests(client))
            print("\nFrom /metrics:")
            for line in client.metrics().splitlines():
                if line.startswith(_METRICS):
                    print(line)
    print(f"\nThe pictures are in {out / 'contact-sheet.png'}")


def _send_requests(client: "Client") -> bytes:
    """Send the demo's requests, print how each was split, and return the contact sheet's PNG."""
    from PIL import Image

    from amco_ray.experiments.contact_sheet import contact_sheet

    sheet = {}
    rows = []
    for prompt, count in _COUNT_BY_PROMPT.items():
        body = {"prompt": prompt, "n": count, "seed": 0}
        events = list(client.generate(body))
        nodes = [event["images"][0]["node"] for _, event in events]
        _, task = events[-1]
        sheet[prompt] = [
            (Image.open(io.BytesIO(data)), node)
            for (data, _), node in zip(events, nodes, strict=True)
        ]
        times = (f"{task[key]:.2f}" for key in ("predicted_makespan_s", "makespan_s"))
        rows.append([prompt, describe_shares(nodes), *times])
    print()
    show_table(("request", "split", "predicted (s)", "took (s)"), rows)
    return contact_sheet(sheet)
