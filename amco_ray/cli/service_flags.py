"""The flags that describe a service, which `serve` and `doctor` share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from amco_ray.cli import options
from amco_ray.errors import UserError

if TYPE_CHECKING:
    from amco_ray.service.config import ServiceConfig

_MODELS_PANEL = "Models"
_SERVERS_PANEL = "Drawing on other servers"
_SCHEDULING_PANEL = "Scheduling"
_ACCESS_PANEL = "Access"
# The flags whose keys in a service file have other names.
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

    config: Annotated[
        Path | None, Argument(help="A YAML file of the service's settings. Flags override it.")
    ] = None
    host: Annotated[
        str | None,
        Option(
            help="The address to listen on. One that other machines can reach, such as 0.0.0.0, "
            "needs an API key. Default: 127.0.0.1."
        ),
    ] = None
    port: Annotated[
        int | None, Option(help="The port to listen on; 0 picks a free one. Default: 8000.")
    ] = None
    nodes: Annotated[
        int | None,
        Option(
            help="Divide this machine into this many nodes, each with a worker of its own. "
            "Default: one for each GPU, or two if there is no GPU."
        ),
    ] = None
    address: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="The address of the head of the service's Ray cluster. Default: the service uses "
            "only this machine.",
        ),
    ] = None
    state_dir: Annotated[
        Path | None,
        Option(
            help="The folder for jobs, and all else that must outlast a restart. Default: "
            "port-PORT in ~/.local/state/amco-ray, or in a cluster each node's own --state-dir."
        ),
    ] = None
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="Set any key of a service file, as in steps=30. Repeatable.",
        ),
    ] = None

    model: Annotated[
        str | None,
        Option(
            help="The model to serve: a diffusers folder, a Hugging Face id or a .safetensors "
            "file. With --models or --remote, it may name the default among theirs. Default: the "
            "demo model.",
            rich_help_panel=_MODELS_PANEL,
        ),
    ] = None
    models: Annotated[
        Path | None,
        Option(
            help="Serve every model in this folder. It may be the models folder of "
            "AUTOMATIC1111, Forge or ComfyUI, with its LoRAs, VAEs and embeddings.",
            rich_help_panel=_MODELS_PANEL,
        ),
    ] = None
    loras: Annotated[
        Path | None, Option(help="A folder of LoRAs.", rich_help_panel=_MODELS_PANEL)
    ] = None
    vaes: Annotated[
        Path | None, Option(help="A folder of VAEs.", rich_help_panel=_MODELS_PANEL)
    ] = None
    embeddings: Annotated[
        Path | None, Option(help="A folder of embeddings.", rich_help_panel=_MODELS_PANEL)
    ] = None
    max_loaded: Annotated[
        int | None,
        Option(
            help="The most models that each node keeps loaded on its device. Default: as many as "
            "fit.",
            rich_help_panel=_MODELS_PANEL,
        ),
    ] = None
    max_cached: Annotated[
        int | None,
        Option(
            help="The most models that each node keeps ready in RAM, besides the loaded ones. "
            "With 0, none is read ahead of its use. Default: as many as fit in half of the free "
            "RAM.",
            rich_help_panel=_MODELS_PANEL,
        ),
    ] = None
    prompt_syntax: Annotated[
        str | None,
        Option(
            help="How to read brackets, unless a request says: a1111 takes (red:1.2) as a weight, "
            "and plain takes it as text. Default: a1111.",
            rich_help_panel=_MODELS_PANEL,
        ),
    ] = None

    remote: Annotated[
        list[str] | None,
        Option(
            metavar="URL",
            help="Draw on this ComfyUI, AUTOMATIC1111, Forge, SD.Next or stable-diffusion.cpp "
            "server. Repeatable. This machine then draws only if it is given models too.",
            rich_help_panel=_SERVERS_PANEL,
        ),
    ] = None
    workflows: Annotated[
        Path | None,
        Option(
            help="Serve each saved ComfyUI workflow in this folder as a model.",
            rich_help_panel=_SERVERS_PANEL,
        ),
    ] = None
    comfy_port: Annotated[
        int | None,
        Option(
            help="Also listen on this port as if this were one ComfyUI, and spread its prompts "
            "over the --remote ComfyUI servers.",
            rich_help_panel=_SERVERS_PANEL,
        ),
    ] = None

    policy: Annotated[
        str | None,
        Option(
            help=f"What picks the workers for each request: {options.POLICY_HELP}. Default: "
            "adqn-rank.",
            rich_help_panel=_SCHEDULING_PANEL,
        ),
    ] = None
    split: Annotated[
        str | None, Option(help=options.SPLIT_HELP, rich_help_panel=_SCHEDULING_PANEL)
    ] = None
    log_dir: Annotated[
        Path | None,
        Option(
            help="Log each task and its timings in this folder, which amco train and amco "
            "compare then take as a scenario.",
            rich_help_panel=_SCHEDULING_PANEL,
        ),
    ] = None

    api_key_file: Annotated[
        Path | None,
        Option(
            help="A file with the API key that clients must send. Default: the key in "
            "AMCO_API_KEY, if that is set.",
            rich_help_panel=_ACCESS_PANEL,
        ),
    ] = None
    allow_no_key: Annotated[
        bool,
        Option(
            "--allow-no-key",
            help="Start with no API key, even on a --host that other machines can reach.",
            rich_help_panel=_ACCESS_PANEL,
        ),
    ] = False
    tls_cert_file: Annotated[
        Path | None,
        Option(
            help="Serve HTTPS, with the certificate in this PEM file.",
            rich_help_panel=_ACCESS_PANEL,
        ),
    ] = None
    tls_key_file: Annotated[
        Path | None,
        Option(
            help="That certificate's private key, if it is in a file of its own.",
            rich_help_panel=_ACCESS_PANEL,
        ),
    ] = None

    def load(self) -> "ServiceConfig":
        """The service's settings. --set overrides the file, and the other flags override both."""
        from amco_ray.files.settings import parse_assignments
        from amco_ray.service.config import load_service

        if self.address and self.nodes:
            raise UserError("--nodes divides one machine; with --address, each machine is one node")
        flags = dataclasses.asdict(self)
        # False and an empty list mean that the flag was not given, so the file's value stands.
        flags["allow_no_key"] = self.allow_no_key or None
        flags["remote"] = self.remote or None
        settings = {
            _SETTING_NAMES.get(name, name): value
            for name, value in options.given(**flags).items()
            if name not in ("config", "assignments", "address")
        }
        return load_service(self.config, **parse_assignments(self.assignments or []) | settings)


def with_service_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command whose first parameter is a ServiceFlags.

    Typer sees each field as a parameter of the command, and the command gets them as one object.
    """
    shared = inspect.signature(ServiceFlags).parameters
    _, *other_parameters = inspect.signature(command).parameters.values()
    parameters = [*shared.values(), *other_parameters]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        flags = ServiceFlags(**{name: values.pop(name) for name in shared if name in values})
        command(flags, **values)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
