"""The flags that describe a service, which `serve` and `doctor` share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from amco_ray.cli import options as o
from amco_ray.errors import UserError

if TYPE_CHECKING:
    from amco_ray.service.config import ServiceConfig

StateDir = Annotated[
    Path | None,
    Option(help="For jobs, and what must outlast a restart. Default: ~/.local/state/amco-ray."),
]
_SETTING_NAMES = {
    "models": "models_dir",
    "loras": "loras_dir",
    "vaes": "vaes_dir",
    "embeddings": "embeddings_dir",
    "workflows": "workflows_dir",
}


@dataclasses.dataclass(frozen=True)
class ServiceFlags:
    """A service as the command line gives it. Each field is an argument or a flag."""

    config: Annotated[Path | None, Argument(help="A service file. Flags override it.")] = None
    host: Annotated[str | None, Option(help="Default: 127.0.0.1. Others need a key.")] = None
    port: Annotated[int | None, Option(help="Default: 8000.")] = None
    nodes: Annotated[
        int | None, Option(help="Divide this machine into so many. Default: one per GPU, or two.")
    ] = None
    model: Annotated[
        str | None,
        Option(
            help="A diffusers folder, a hub id or a .safetensors file. Default: the demo model."
        ),
    ] = None
    models: Annotated[
        Path | None,
        Option(
            help="A folder of models, to serve them all. It may be the models folder of "
            "AUTOMATIC1111, Forge or ComfyUI, with its LoRAs, VAEs and embeddings."
        ),
    ] = None
    loras: Annotated[Path | None, Option(help="A folder of LoRAs.")] = None
    vaes: Annotated[Path | None, Option(help="A folder of VAEs.")] = None
    embeddings: Annotated[Path | None, Option(help="A folder of embeddings.")] = None
    remote: Annotated[
        list[str] | None,
        Option(
            metavar="URL",
            help="A ComfyUI, AUTOMATIC1111, Forge, SD.Next or stable-diffusion.cpp server to draw "
            "on; repeatable. This machine then draws only if it is given models.",
        ),
    ] = None
    workflows: Annotated[
        Path | None, Option(help="A folder of saved ComfyUI workflows, to serve each as a model.")
    ] = None
    comfy_port: Annotated[
        int | None, Option(help="Also answer on this port as one ComfyUI, before all the servers.")
    ] = None
    max_loaded: Annotated[
        int | None, Option(help="The most models on each device. Default: as many as fit.")
    ] = None
    max_cached: Annotated[
        int | None,
        Option(
            help="The most other models that each node keeps in RAM; 0 turns reading ahead off. "
            "Default: what fits in half of the free RAM."
        ),
    ] = None
    prompt_syntax: Annotated[
        str | None, Option(help="a1111, the default, or plain, which keeps brackets as text.")
    ] = None
    policy: Annotated[
        str | None, Option(help="A name, a policy file or module:Class. Default: adqn-rank.")
    ] = None
    split: o.Split = None
    api_key_file: Annotated[Path | None, Option(help="Or set AMCO_API_KEY.")] = None
    allow_no_key: Annotated[
        bool, Option("--allow-no-key", help="Listen beyond loopback with no key.")
    ] = False
    tls_cert_file: Annotated[Path | None, Option(help="Speak HTTPS, with this PEM file.")] = None
    tls_key_file: Annotated[Path | None, Option(help="That certificate's private key.")] = None
    log_dir: Annotated[Path | None, Option(help="Log tasks and timings here, to train on.")] = None
    state_dir: StateDir = None
    assignments: o.Assignments = None
    address: o.Address = None

    def load(self) -> "ServiceConfig":
        """The file's settings, under those of --set, under those of the other flags."""
        from amco_ray.files.settings import parse_assignments
        from amco_ray.service.config import load_service

        if self.address and self.nodes:
            raise UserError("--nodes divides one machine; with --address, each machine is one node")
        flags = dataclasses.asdict(self) | {"allow_no_key": self.allow_no_key or None}
        flags["remote"] = self.remote or None
        settings = {
            _SETTING_NAMES.get(name, name): value
            for name, value in o.given(**flags).items()
            if name not in ("config", "assignments", "address")
        }
        return load_service(self.config, **parse_assignments(self.assignments or []) | settings)


def with_service_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of ServiceFlags in place of the command's first parameter."""
    shared = inspect.signature(ServiceFlags).parameters
    _, *own = inspect.signature(command).parameters.values()
    parameters = [*shared.values(), *own]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        flags = ServiceFlags(**{name: values.pop(name) for name in shared if name in values})
        command(flags, **values)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
