"""bench."""

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Option

from amco_ray.cli import options as o
from amco_ray.cli.output import note, progress, show_json, show_results
from amco_ray.cli.scenarios import open_scenario, scenario_settings
from amco_ray.errors import UserError

_TASKS = 200
_TIME_SCALE, _PAPER_TIME_SCALE = 10.0, 50.0


def bench(
    scenario: o.ScenarioName = "testbed",
    policies: o.Policies = None,
    url: Annotated[
        list[str] | None,
        Option(help="A running service. Default: start one with emulated workers."),
    ] = None,
    ca_file: o.CaFile = None,
    paper: Annotated[
        bool, Option("--paper", help="The paper's test-bed experiment, with all its methods.")
    ] = False,
    time_scale: Annotated[
        float | None,
        Option(min=0.01, help="Emulated workers run so many times faster. Default: 10."),
    ] = None,
    trace: o.Trace = None,
    start: o.Start = None,
    duration: o.Duration = None,
    speedup: o.Speedup = None,
    seed: o.Seed = 0,
    assignments: o.Assignments = None,
    out: Annotated[Path, Option(help="The folder for the plot and table.")] = Path("runs/bench"),
    as_json: o.AsJson = False,
    verbose: o.Verbose = False,
) -> None:
    """Load a live service over HTTP, and compare policies on the same arrivals."""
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
    found = find_policies(policies or service_policies(loaded))
    scale = 1.0 if url else time_scale or (_PAPER_TIME_SCALE if paper else _TIME_SCALE)
    make_folder(out)
    with contextlib.ExitStack() as stack:
        if url:
            client = Client(*url, ca_file=ca_file)
            loaded = live.as_measured(loaded, client)
        if paper:
            note("Training the paper's methods on the twin")
            stack.enter_context(ray_session())
            found = paper_testbed.train_methods(loaded, seed)
        if not url:
            note(f"Starting a service with {loaded.node_count} emulated workers")
            client = stack.enter_context(live.emulated_service(loaded, scale, seed))
        cases = paper_testbed.at_each_size(loaded) if paper else {"": loaded}
        requests = len(cases) * len(found) * len(loaded.traced or range(loaded.tasks))
        with progress("Requests", requests) as update:
            rows = [
                row | {"setting": name}
                for name, case in cases.items()
                for row in live.bench(client, case, found, scale, seed, update)
            ]
    title = "Live service" + (" with emulated workers" if rows[0]["emulated"] else "")
    title += f", run {scale:g} times faster than the times shown" if scale != 1 else ""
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
