"""The entry point. The commands are imported only once stop signals are being handled."""

import functools
import logging
import sys
from typing import TYPE_CHECKING, Annotated, Any

from amco_ray.errors import UserError
from amco_ray.runtime.stopping import INTERRUPTED_STATUS, run_stoppably

if TYPE_CHECKING:
    import typer


def _commands_by_panel() -> dict[str, list[Any]]:
    """The commands' functions, under their headings in `amco --help`."""
    from amco_ray.cli import (
        bench,
        compare,
        demo,
        doctor,
        generate,
        repair,
        reproduce,
        service,
        simulate,
        status,
        swap,
        train,
    )

    return {
        "Start here": [demo.demo],
        "Run a service": [service.serve, service.node, service.stop, doctor.doctor],
        "Use a service": [generate.generate, repair.repair, status.status, swap.swap, bench.bench],
        "Study scheduling policies": [
            simulate.simulate,
            train.train,
            compare.compare,
            reproduce.reproduce,
        ],
    }


@functools.cache
def _build_app() -> "typer.Typer":
    from importlib.metadata import version

    import typer

    app = typer.Typer(
        help="One fast Stable Diffusion service from a few unequal machines.",
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for panel, commands in _commands_by_panel().items():
        for command in commands:
            app.command(rich_help_panel=panel)(command)

    def show_version(wanted: bool) -> None:
        if wanted:
            print(f"amco-ray {version('amco-ray')}")
            raise typer.Exit

    @app.callback()
    def global_options(
        _: Annotated[
            bool, typer.Option("--version", callback=show_version, help="Show the version.")
        ] = False,
    ) -> None:
        pass

    return app


def __getattr__(name: str) -> "typer.Typer":
    """Build `app`, the Typer application, when it is first used."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _build_app()


def run(arguments: list[str]) -> int:
    """Run one command, and return its exit status. A user's mistake is one line and status 2."""
    import typer

    try:
        return _build_app()(arguments or ["--help"], prog_name="amco", standalone_mode=False) or 0
    except UserError as error:
        problem = str(error)
    except typer.TyperException as error:
        problem = error.format_message()
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED_STATUS
    print(f"amco: {' '.join(problem.splitlines())}", file=sys.stderr)
    return 2


def main() -> None:
    logging.getLogger("amco_ray").addHandler(logging.StreamHandler())
    sys.exit(run_stoppably(lambda: run(sys.argv[1:])))
