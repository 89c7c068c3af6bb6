"""Flags that several commands share."""

import socket
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from amco_ray.core.seeds import MOST_SEED
from amco_ray.runtime.access import CA_FILE_VARIABLE
from amco_ray.runtime.verbosity import set_verbosity

if TYPE_CHECKING:
    from amco_ray.client.stations import Client

DEFAULT_URL = "http://127.0.0.1:8000"

SCENARIO_HELP = "A preset (paper, testbed, studio, …), a YAML file, or a service's log folder."

ScenarioName = Annotated[str, Argument(help=SCENARIO_HELP)]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting; repeatable.")
]
Policies = Annotated[
    list[str] | None,
    Option("--policy", help="NAME, FILE or module:Class, with an optional @SPLIT; repeatable."),
]
Split = Annotated[str | None, Option(help="cwa, hecwa or exact. Default: the policy's own.")]
Seed = Annotated[int, Option(min=0, max=MOST_SEED, help="One seed gives one result.")]
Trace = Annotated[
    Path | None, Option(help="Take the tasks from a CSV, JSON Lines or Parquet file.")
]
Start = Annotated[str | None, Option(help="Where the trace's window starts: a time, or seconds.")]
Duration = Annotated[float | None, Option(help="The window's length, in the trace's seconds.")]
Speedup = Annotated[float | None, Option(help="Play the trace so many times faster.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Address = Annotated[str | None, Option(help="A Ray cluster's HOST:PORT. Default: an embedded Ray.")]
Urls = Annotated[
    list[str] | None,
    Option(
        "--url",
        envvar="AMCO_URL",
        help=f"Any station; repeatable. Default: {DEFAULT_URL}. Its key goes in AMCO_API_KEY.",
    ),
]
CaFile = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        envvar=CA_FILE_VARIABLE,
        help="For https:// stations, trust only the certificate authorities in this PEM file.",
    ),
]
Verbose = Annotated[
    bool, Option("--verbose", "-v", help="Show Ray's logs, and warnings.", callback=set_verbosity)
]


def given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def host_name() -> str:
    """What a node on this machine is called, unless it is given a name."""
    return socket.gethostname().partition(".")[0]


def client(urls: list[str] | None, ca_file: Path | None) -> "Client":
    from amco_ray.client.stations import Client

    return Client(*urls or [DEFAULT_URL], ca_file=ca_file)
