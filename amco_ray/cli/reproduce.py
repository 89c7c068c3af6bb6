"""`amco reproduce`: make the paper's simulated figures."""

from pathlib import Path
from typing import Annotated

from typer import Option

from amco_ray.cli import options
from amco_ray.cli.output import note, progress


def reproduce(
    quick: Annotated[
        bool,
        Option("--quick", help="Make a rough version, with a fifth of the training and one seed."),
    ] = False,
    out: Annotated[
        Path, Option(help="The folder for the results. An unfinished run in it is resumed.")
    ] = Path("runs/reproduce"),
    address: options.Address = None,
    verbose: options.Verbose = False,
) -> None:
    """Make the paper's Figures 4 to 8, and compare the results with the published ones."""
    from amco_ray.experiments.reproduction import figures, report, runs

    effort = runs.QUICK if quick else runs.FULL
    wanted = figures.all_runs(effort.seeds)
    with progress("Runs", len(wanted)) as update:
        outcomes = runs.complete(wanted, effort, out / "runs", address, update)
    print(report.write_report(outcomes, out, "simulated, quick" if quick else "simulated"))
    note(f"Wrote the plots, their Parquet files and tables.md to {out}")
