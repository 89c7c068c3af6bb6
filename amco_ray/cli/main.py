"""The entry point."""

import logging
import sys
from importlib.metadata import version
from typing import Annotated, Any

import typer

from amco_ray.cli import bench, clients, compare, demo, reproduce, service, simulate, train
from amco_ray.errors import UserError

app = typer.Typer(
    help="One fast Stable Diffusion service from a few unequal machines.",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_PANELS: dict[str, list[Any]] = {
    "Start here": [demo.demo],
    "Run a service": [service.serve, service.node, service.stop],
    "Use a service": [clients.generate, clients.repair, clients.status, clients.swap, bench.bench],
    "Study policies": [simulate.simulate, train.train, compare.compare, reproduce.reproduce],
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"amco-ray {version('amco-ray')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def run(arguments: list[str]) -> int:
    """The exit status. A user's mistake is one line and status 2."""
    try:
        return app(arguments or ["--help"], prog_name="amco", standalone_mode=False) or 0
    except UserError as error:
        problem = str(error)
    except typer.TyperException as error:
        problem = error.format_message()
    except (KeyboardInterrupt, typer.Abort):
        return 130
    print(f"amco: {' '.join(problem.splitlines())}", file=sys.stderr)
    return 2


def main() -> None:
    handler = logging.StreamHandler()
    logging.getLogger("amco_ray").addHandler(handler)
    sys.exit(run(sys.argv[1:]))
