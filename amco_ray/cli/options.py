"""Flags that several commands share."""

import socket
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from amco_ray.core.seeds import MAX_RUN_SEED
from amco_ray.runtime.access import CA_FILE_VARIABLE
from amco_ray.runtime.verbosity import set_verbosity

if TYPE_CHECKING:
    from amco_ray.client.stations import Client

DEFAULT_URL = "http://127.0.0.1:8000"

SCENARIO_HELP = (
    "The nodes and their tasks: a preset (paper, testbed, studio, …), a YAML file, or the "
    "--log-dir of a service."
)
POLICY_HELP = "a built-in name such as optimal, a file from amco train, or module:Class"
SPLIT_HELP = (
    "How a task is shared among the workers that the policy picks: cwa (for equal finish times), "
    "hecwa (by speed) or exact (for the earliest finish). Default: the policy's own."
)

_TRACE_PANEL = "Replaying a trace of real requests"

ScenarioName = Annotated[str, Argument(help=SCENARIO_HELP)]
ScenarioAssignments = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change one key of the scenario, such as slots=50 for paper, or load=0.8 for "
        "testbed. Repeatable.",
    ),
]
Policies = Annotated[
    list[str] | None,
    Option(
        "--policy",
        metavar="POLICY",
        help=f"A policy to compare: {POLICY_HELP}. Add @cwa, @hecwa or @exact to choose its "
        "splitter. Repeatable. Default: a few that suit the scenario.",
    ),
]
Split = Annotated[str | None, Option(help=SPLIT_HELP)]
Seed = Annotated[
    int,
    Option(min=0, max=MAX_RUN_SEED, help="The random seed. The same seed gives the same tasks."),
]
Trace = Annotated[
    Path | None,
    Option(
        help="Take the tasks from this CSV, JSON Lines or Parquet file.",
        rich_help_panel=_TRACE_PANEL,
    ),
]
TraceStart = Annotated[
    str | None,
    Option(
        help="Skip the part of the trace before this: a date and time, or a number of seconds.",
        rich_help_panel=_TRACE_PANEL,
    ),
]
TraceDuration = Annotated[
    float | None,
    Option(help="Use only this many seconds of the trace.", rich_help_panel=_TRACE_PANEL),
]
TraceSpeedup = Annotated[
    float | None,
    Option(help="Play the trace this many times faster.", rich_help_panel=_TRACE_PANEL),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON in place of the table.")]
Address = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT",
        help="Run on the Ray cluster whose head has this address. Default: start a private Ray "
        "on this machine.",
    ),
]
Urls = Annotated[
    list[str] | None,
    Option(
        "--url",
        metavar="URL",
        envvar="AMCO_URL",
        help="The address of any of the service's nodes. Repeatable. An API key is read from "
        f"AMCO_API_KEY. Default: {DEFAULT_URL}.",
    ),
]
CaFile = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        envvar=CA_FILE_VARIABLE,
        help="For an https:// service, trust only the certificate authorities in this PEM file.",
    ),
]
Verbose = Annotated[
    bool,
    Option(
        "--verbose", "-v", help="Show Ray's logs, and libraries' warnings.", callback=set_verbosity
    ),
]


def given(**values: Any) -> dict[str, Any]:
    """The values that are not None, which are those of the flags that the user gave."""
    return {key: value for key, value in values.items() if value is not None}


def default_node_name() -> str:
    """What a node on this machine is called unless it is given a name: its short host name."""
    return socket.gethostname().partition(".")[0]


def open_client(urls: list[str] | None, ca_file: Path | None) -> "Client":
    """A client for the service that --url and --ca-file describe."""
    from amco_ray.client.stations import Client

    return Client(*(urls or [DEFAULT_URL]), ca_file=ca_file)
