"""What the doctor finds out, as plain records."""

from typing import Literal, NamedTuple

from amco_ray.pictures.picture import Size
from amco_ray.service.profiles import MemorySaving

FaultKind = Literal[
    "refused",  # the product itself said why not
    "server",  # a remote server cannot be used
    "memory",  # it ran out of memory, and its process lived
    "black",  # it drew, but nothing can be seen
    "error",  # an exception that nothing expected
    "crash",  # its process ended by itself
    "killed",  # its process got SIGKILL, as it does when RAM runs out
    "hang",  # it made no progress in the time allowed
]


class Fault(NamedTuple):
    """Why something does not work."""

    kind: FaultKind
    cause: str
    details: tuple[str, ...] = ()
    """The end of a traceback, or the last lines that a process printed."""


class Gpu(NamedTuple):
    """A GPU that torch can use."""

    device: str
    """Its name in the settings, such as "cuda:0"."""
    description: str
    total_bytes: int
    free_bytes: int


class TorchDevices(NamedTuple):
    """What torch can draw on, besides the CPU."""

    build: str
    """What it was built for, such as "CUDA 12.8"."""
    gpus: tuple[Gpu, ...]
    warnings: tuple[str, ...]
    """What torch warned of. A driver that it cannot use shows only here, and raises nothing."""


class ModelList(NamedTuple):
    """What a node finds in its folders or on its server, before it loads anything."""

    usable: tuple[str, ...]
    """The models' names, in the order in which to try them."""
    unusable: dict[str, str]
    """The problem of each model that cannot be used."""
    unusable_files: dict[str, str]
    """The same for LoRAs, VAEs and embeddings, by their paths."""
    first: str = ""
    """The model that a local backend loads as it is built."""
    server_kind: str = ""
    """The program that a remote server runs."""
    selected_on_server: str = ""
    """The model that a remote server had loaded, and should be left with."""


class Performance(NamedTuple):
    """How one model drew one picture at its defaults."""

    family: str
    size: Size
    steps: int | None
    """None for a workflow that has none, or computes them."""
    load_s: float | None
    """None if a remote server had it loaded already."""
    image_s: float
    is_estimate: bool
    """Whether `image_s` is scaled up from the time of a few steps."""
    weights_bytes: float | None
    """None for a remote or emulated node."""
    peak_gpu_bytes: int | None
    memory_savings: tuple[MemorySaving, ...]
    warnings: tuple[str, ...]
    peak_ram_bytes: int | None = None


class Check(NamedTuple):
    """The result for one setting, one node as a whole, or one file that is not a model."""

    subject: str
    fault: Fault | None = None
    summary: str = ""


class ModelResult(NamedTuple):
    """The result for one model on one node."""

    model: str
    outcome: Performance | Fault


class NotTried(NamedTuple):
    """Something that the doctor left out. It counts neither as sound nor as a problem."""

    subject: str
    reason: str


Finding = Check | ModelResult | NotTried


def fault_of(finding: Finding) -> Fault | None:
    if isinstance(finding, ModelResult):
        return finding.outcome if isinstance(finding.outcome, Fault) else None
    return finding.fault if isinstance(finding, Check) else None
