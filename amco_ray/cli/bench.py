"""`amco bench`: compare policies on a live service."""

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Option

from amco_ray.cli import options
from amco_ray.cli.output import note, progress, show_json, show_results
from amco_ray.cli.scenarios import open_scenario, scenario_settings
from amco_ray.errors import UserError

_TASKS = 200
_TIME_SCALE = 10.0
_PAPER_TIME_SCALE = 50.0


def bench(
    scenario: options.ScenarioName = "testbed",
    policies: options.Policies = None,
    url: Annotated[
        list[str] | None,
        Option(
            "--url",
            metavar="URL",
            help="Send the requests to this running service. Default: start one with emulated "
            "workers, which take the time and draw nothing.",
        ),
    ] = None,
    ca_file: options.CaFile = None,
    paper: Annotated[
        bool,
        Option(
            "--paper", help="Train all of the paper's methods, and run its test-bed experiment."
        ),
    ] = False,
    time_scale: Annotated[
        float | None,
        Option(
            min=0.01,
            help="Run the emulated workers this many times faster than real ones. "
            f"Default: {_TIME_SCALE:g}, or {_PAPER_TIME_SCALE:g} with --paper.",
        ),
    ] = None,
    trace: options.Trace = None,
    start: options.TraceStart = None,
    duration: options.TraceDuration = None,
    speedup: options.TraceSpeedup = None,
    seed: options.Seed = 0,
    assignments: options.ScenarioAssignments = None,
    out: Annotated[Path, Option(help="The folder for the plot and table.")] = Path("runs/bench"),
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Compare policies on a live service, by sending each the same requests over HTTP."""
    from amco_ray.client.stations import Client
    from amco_ray.experiments import bench as live
    from amco_ray.experiments import paper_testbed
    from amco_ray.experiments.compare import find_policies, service_policies
    from amco_ray.experiments.comparison_plot import save_comparison
    from amco_ray.files.disk import make_folder
    from amco_ray.runtime.session import ray_session

    if url and time_scale:
        raise UserError("--time-scale is for the emulated service; with --url, time is real")
    settings = scenario_settings(assignments, trace, start, duration, speedup)
    loaded = live.for_live_service(open_scenario(scenario, settings))
    if paper and (loaded.trace or policies):
        raise UserError("--paper has its own tasks and policies")
    defaults = _live_defaults(scenario, paper)
    loaded = loaded.model_copy(update={key: defaults[key] for key in defaults.keys() - settings})
    sources = find_policies(policies or service_policies(loaded))
    default_scale = _PAPER_TIME_SCALE if paper else _TIME_SCALE
    scale = 1.0 if url else (time_scale or default_scale)
    make_folder(out)
    with contextlib.ExitStack() as stack:
        if url:
            client = Client(*url, ca_file=ca_file)
            loaded = live.as_measured(loaded, client)
        if paper:
            note("Training the paper's methods on the twin")
            stack.enter_context(ray_session())
            sources = paper_testbed.train_methods(loaded, seed)
        if not url:
            note(f"Starting a service with {loaded.node_count} emulated workers")
            client = stack.enter_context(live.emulated_service(loaded, scale, seed))
        cases = paper_testbed.at_each_size(loaded) if paper else {"": loaded}
        task_count = len(loaded.traced) if loaded.traced else loaded.tasks
        with progress("Requests", len(cases) * len(sources) * task_count) as update:
            rows = [
                row | {"setting": name}
                for name, case in cases.items()
                for row in live.bench(client, case, sources, scale, seed, update)
            ]
    title = "Live service"
    if rows[0]["emulated"]:
        title += " with emulated workers"
    if scale != 1:
        title += f", run {scale:g} times faster than the times shown"
    paths = save_comparison(rows, title, out, "bench")
    if as_json:
        show_json(rows)
    else:
        print(title)
        show_results(rows)
    note(f"Wrote {paths[0]} and {paths[1]}")


def _live_defaults(scenario: str, paper: bool) -> dict[str, float]:
    """The settings in which a live run of a preset differs, unless the user gives them."""
    from amco_ray.experiments import paper_testbed

    defaults: dict[str, float] = {}
    if scenario in ("testbed", "studio"):  # the preset's own count would take long
        defaults["tasks"] = paper_testbed.TASKS if paper else _TASKS
    if paper and scenario == "testbed":
        defaults["deadline_per_image_s"] = paper_testbed.DEADLINE_PER_IMAGE_S
    return defaults
