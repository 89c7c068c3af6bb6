"""reproduce."""

from pathlib import Path
from typing import Annotated

from typer import Option

from amco_ray.cli import options as o
from amco_ray.cli.output import note, progress


def reproduce(
    quick: Annotated[
        bool, Option("--quick", help="A fifth of the training, and one seed.")
    ] = False,
    out: Annotated[Path, Option(help="Run it again to resume.")] = Path("runs/reproduce"),
    address: o.Address = None,
    verbose: o.Verbose = False,
) -> None:
    """Make the paper's Figures 4 to 8, and set our figures beside the published ones."""
    from amco_ray.experiments.reproduction import figures, report, runs

    effort = runs.QUICK if quick else runs.FULL
    wanted = figures.all_runs(effort.seeds)
    with progress("Runs", len(wanted)) as update:
        outcomes = runs.complete(wanted, effort, out / "runs", address, update)
    print(report.write_report(outcomes, out, "simulated, quick" if quick else "simulated"))
    note(f"Wrote the plots, their Parquet files and tables.md to {out}")
