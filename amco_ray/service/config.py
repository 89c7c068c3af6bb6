"""A service's settings, and loading them from its file. This imports neither Ray nor torch."""

import hashlib
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from amco_ray.core.task import PAPER_DEADLINE_PER_IMAGE_S, SplitterName
from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.files.settings import Settings, plain_name, read_settings, validate
from amco_ray.files.state import state_folder
from amco_ray.files.text import decode
from amco_ray.pictures.framing import parse_size
from amco_ray.runtime.access import API_KEY_VARIABLE, is_loopback
from amco_ray.service.addresses import (
    ServerUrl,
    check_node_name,
    name_for_server,
    normalise_host_name,
)
from amco_ray.service.samplers import sampler_named, schedule_named

_FOLDER_SETTINGS = ("models_dir", "loras_dir", "vaes_dir", "embeddings_dir")
_DTYPE_NAMES = {"fp32": "float32", "fp16": "float16", "half": "float16", "bf16": "bfloat16"}


def _device(text: str) -> str:
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", device := text.lower().replace(" ", "")):
        raise ValueError(f"must be auto, cpu, mps, cuda or cuda:N, not {text!r}")
    return device


Device = Annotated[str, AfterValidator(_device)]
Dtype = Annotated[
    Literal["auto", "float32", "float16", "bfloat16"],
    BeforeValidator(lambda name: _DTYPE_NAMES.get(str(name).lower(), name)),
]
PromptSyntax = Literal["a1111", "plain"]
MAX_CLIP_SKIP = 12
Port = Annotated[int, Field(ge=0, le=65535)]
LocalPath = Annotated[Path, AfterValidator(lambda path: path.expanduser().absolute())]


class Emulation(Settings):
    """The settings of a worker that only takes time. They hold at the default size and steps."""

    per_image_s: PositiveFloat
    setup_s: NonNegativeFloat = 0.0
    models: tuple[str, ...] = ()
    load_s: NonNegativeFloat = 0.0
    lora_load_s: NonNegativeFloat = 0.0
    cached_load_s: NonNegativeFloat = 0.0
    """The part of `load_s` that a cached model still takes."""

    @model_validator(mode="after")
    def _cache_is_no_slower(self) -> "Emulation":
        if self.cached_load_s > self.load_s:
            raise ValueError("cached_load_s is a part of load_s, so it cannot be longer")
        return self


def _size(value: Any) -> Any:
    """Read a size from WIDTHxHEIGHT, or from one number, which is a square's side."""
    if isinstance(value, int):
        return value, value
    return parse_size(value) if isinstance(value, str) else value


Side = Annotated[int, Field(ge=16, le=4096)]


class ModelSettings(Settings):
    """One model's defaults, from its sidecar or from the service file."""

    size: Annotated[tuple[Side, Side] | None, BeforeValidator(_size)] = None
    steps: PositiveInt | None = None
    guidance_scale: NonNegativeFloat | None = None
    sampler: Annotated[str, AfterValidator(sampler_named)] | None = None
    scheduler: Annotated[str, AfterValidator(schedule_named)] | None = None
    clip_skip: int | None = Field(None, ge=1, le=MAX_CLIP_SKIP)
    vae: str | None = None
    config_dir: str | None = None


def _check_key_has_certificate(key_file: Path | None, cert_file: Path | None) -> None:
    if key_file and not cert_file:
        raise ValueError("tls_key_file needs tls_cert_file")


class NodeConfig(Settings):
    """One node's own settings. None leaves a setting to the service's."""

    name: Annotated[str, AfterValidator(check_node_name)]
    port: Port | None = None
    comfy_port: Port | None = None
    device: Device | None = None
    dtype: Dtype | None = None
    max_batch: PositiveInt | None = None
    models_dir: LocalPath | None = None
    loras_dir: LocalPath | None = None
    vaes_dir: LocalPath | None = None
    embeddings_dir: LocalPath | None = None
    max_loaded: PositiveInt | None = None
    max_cached: NonNegativeInt | None = None
    threads: PositiveInt | None = None
    slowdown: float = Field(default=1.0, ge=1)
    """Emulates a weaker machine, by idling after each step."""
    emulate: Emulation | None = None
    remote: ServerUrl | None = None
    remote_key_file: LocalPath | None = None
    tls_cert_file: LocalPath | None = None
    tls_key_file: LocalPath | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "NodeConfig":
        if self.remote and (self.emulate or self.slowdown > 1):
            raise ValueError("a remote node cannot be emulated or slowed too")
        if self.remote and self.comfy_port is not None:
            raise ValueError("a remote node has no port of ours; set the service's comfy_port")
        if self.remote_key_file and not self.remote:
            raise ValueError("remote_key_file needs remote")
        _check_key_has_certificate(self.tls_key_file, self.tls_cert_file)
        return self


class Limits(Settings):
    """The most that one request may ask for, and that a station queues and keeps."""

    body_mb: PositiveFloat = 64
    images: PositiveInt = 64
    steps: PositiveInt = 150
    prompt_characters: PositiveInt = 4000
    loras: PositiveInt = 32
    crops: PositiveInt = 64
    output_pixels: PositiveInt = 2048 * 2048
    input_pixels: PositiveInt = 50_000_000
    request_pixels: PositiveInt = 800_000_000
    queued_images: PositiveInt = 2048
    stored_mb: PositiveFloat = 4096
    stored_s: PositiveFloat = 24 * 3600
    retry_mb: PositiveFloat = 1024


class ServiceConfig(Settings):
    """All the settings of a service, as its file and flags give them."""

    host: str = "127.0.0.1"
    port: Port = 8000
    model: str | None = None
    model_config_dir: str | None = None
    models_dir: LocalPath | None = None
    loras_dir: LocalPath | None = None
    vaes_dir: LocalPath | None = None
    embeddings_dir: LocalPath | None = None
    max_loaded: PositiveInt | None = None
    max_cached: NonNegativeInt | None = None
    """None takes what fits in half of the free RAM. An emulated node then has no cache."""
    model_settings: dict[str, ModelSettings] = Field(default_factory=dict)
    safety_checker: bool = True
    png_parameters: bool = True
    prompt_syntax: PromptSyntax = "a1111"
    steps: PositiveInt = 20
    guidance_scale: NonNegativeFloat | None = None
    area_range: tuple[PositiveFloat, PositiveFloat] = (0.5, 2.25)
    device: Device = "auto"
    dtype: Dtype = "auto"
    compile: bool = False
    helpers: bool = True
    max_batch: PositiveInt = 8
    remote: tuple[ServerUrl, ...] = ()
    """Servers that need no settings of their own. `load_service` adds a node for each."""
    workflows_dir: LocalPath | None = None
    comfy_port: Port | None = None
    """Where the service answers as one ComfyUI."""
    comfy_editor: str | None = None
    """The server whose editor that port shows, by its node's name or its URL."""
    nodes: tuple[NodeConfig, ...] = ()
    policy: str = "adqn-rank"
    split: SplitterName | None = None
    deadline_per_image_s: PositiveFloat = PAPER_DEADLINE_PER_IMAGE_S
    stall_s: PositiveFloat = 10.0
    api_key_file: LocalPath | None = None
    allow_no_key: bool = False
    allowed_hosts: tuple[Annotated[str, AfterValidator(normalise_host_name)], ...] = ()
    tls_cert_file: LocalPath | None = None
    tls_key_file: LocalPath | None = None
    log_dir: LocalPath | None = None
    state_dir: LocalPath | None = None
    limits: Limits = Limits()

    @field_validator("nodes", mode="before")
    @classmethod
    def _named(cls, nodes: Any) -> Any:
        """Accept a count of nodes, or a node that is given only by its name."""
        if isinstance(nodes, int):
            if nodes < 1:
                raise ValueError("there must be at least one node")
            return [{"name": f"node-{index}"} for index in range(nodes)]
        if not isinstance(nodes, list | tuple):
            return nodes
        return [{"name": node} if isinstance(node, str) else node for node in nodes]

    @field_validator("nodes")
    @classmethod
    def _distinct(cls, nodes: tuple[NodeConfig, ...]) -> tuple[NodeConfig, ...]:
        names = [node.name for node in nodes]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(f"two nodes are named {twice!r}")
        servers = [node.remote for node in nodes if node.remote]
        if twice := next((url for url in servers if servers.count(url) > 1), None):
            raise ValueError(f"two nodes have the remote {twice}")
        return nodes

    @field_validator("allowed_hosts", "remote", mode="before")
    @classmethod
    def _listed(cls, hosts: Any) -> Any:
        """Accept one string in place of a list, with commas or spaces between its values."""
        return hosts.replace(",", " ").split() if isinstance(hosts, str) else hosts

    @model_validator(mode="after")
    def _key_has_a_certificate(self) -> "ServiceConfig":
        _check_key_has_certificate(self.tls_key_file, self.tls_cert_file)
        return self

    @field_validator("area_range")
    @classmethod
    def _rising(cls, areas: tuple[float, float]) -> tuple[float, float]:
        if areas[0] > areas[1]:
            raise ValueError("the smaller area comes first")
        return areas

    @field_validator("model", "model_config_dir")
    @classmethod
    def _absolute(cls, model: str | None) -> str | None:
        """Make a local path absolute, since workers run in other folders.

        Anything else is left as it is. It may be a hub id, or a path on another machine.
        """
        path = Path(model or "").expanduser()
        return str(path.absolute()) if model and (path.exists() or path.is_absolute()) else model

    def node(self, name: str) -> NodeConfig:
        """The settings of the node with this name, with the service's wherever it has none."""
        node = next((node for node in self.nodes if node.name == name), NodeConfig(name=name))
        shared = ["device", "dtype", "max_batch", "max_loaded", "max_cached", *_FOLDER_SETTINGS]
        if not node.tls_cert_file:  # a certificate and its key go together
            shared += ["tls_cert_file", "tls_key_file"]
        unset = [key for key in shared if getattr(node, key) is None]
        return node.model_copy(update={key: getattr(self, key) for key in unset})

    def with_remote_nodes(self) -> "ServiceConfig":
        """A copy of these settings, with a node for each server in `remote` that has none yet."""
        nodes = list(self.nodes)
        for position, url in enumerate(self.remote, 1):
            if all(node.remote != url for node in nodes):
                name = name_for_server(url, position)
                while any(node.name == name for node in nodes):
                    name = f"{name}-2" if name.startswith("remote-") else f"remote-{position}"
                nodes.append(NodeConfig(name=name, remote=url))
        return self.model_copy(update={"nodes": tuple(nodes)}) if self.remote else self

    @property
    def needs_default_nodes(self) -> bool:
        """Whether this machine should draw, though the settings list no node for it.

        If there are `remote` servers, it draws only if it is given models too. A `model` with no
        slash does not count, since that names one of the servers' models.
        """
        if not self.remote:
            return not self.nodes
        has_models = self.models_dir or "/" in (self.model or "")
        return bool(has_models) and all(node.remote for node in self.nodes)

    @property
    def has_folders(self) -> bool:
        """Whether models or other files can come and go while the service runs."""
        if any(node.remote for node in self.nodes):
            return True
        return any(getattr(owner, key) for owner in (self, *self.nodes) for key in _FOLDER_SETTINGS)

    @property
    def has_comfy_front(self) -> bool:
        """Whether any station has a ComfyUI port."""
        ports = [self.comfy_port, *(node.comfy_port for node in self.nodes)]
        return any(port is not None for port in ports)

    def editor_node(self) -> str | None:
        """The name of the node that `comfy_editor` means. Raises UserError if there is none."""
        if not self.comfy_editor:
            return None
        remotes = {node.name: node.remote for node in self.nodes if node.remote}
        for name, url in remotes.items():
            if self.comfy_editor.rstrip("/") in (name, url, url.partition("://")[2]):
                return name
        names = ", ".join(remotes)
        raise UserError(f"comfy_editor: {self.comfy_editor!r} is none of the servers: {names}")

    @property
    def state_folder(self) -> Path:
        """`state_dir`, or else the default state folder of the machine that this runs on."""
        return self.state_dir or state_folder()

    def check_workflows_dir(self) -> None:
        """Raise UserError if `workflows_dir` is missing on the machine that this runs on."""
        if self.workflows_dir and not self.workflows_dir.is_dir():
            raise UserError(f"workflows_dir: there is no such folder: {self.workflows_dir}")

    def key_digest(self) -> str | None:
        """Read the API key, and return its digest, or None if the service has no key.

        Stations get only the digest, so that the key itself never enters the cluster. Raises
        UserError if the service needs a key and has none.
        """
        key = os.environ.get(API_KEY_VARIABLE, "").strip()
        if self.api_key_file:
            key = decode(read_bytes(self.api_key_file), self.api_key_file).strip()
            if not key:
                raise UserError(f"the key file {self.api_key_file} is empty")
        if not key and not self.allow_no_key and not is_loopback(self.host):
            raise UserError(
                f"listening on {self.host} needs an API key: set {API_KEY_VARIABLE}, give "
                "--api-key-file, or opt out with --allow-no-key"
            )
        return digest(key.encode()) if key else None


def digest(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()


def load_service(path: Path | None = None, /, **settings: Any) -> ServiceConfig:
    """The checked settings of a service: those in the file, overridden by `settings`."""
    values = _read_service_file(path) if path else {}
    config = validate(ServiceConfig, values | settings, path or "settings").with_remote_nodes()
    if config.workflows_dir and not any(node.remote for node in config.nodes):
        raise UserError("workflows run on ComfyUI servers; name at least one, with --remote URL")
    if config.has_comfy_front:
        _check_comfy_front(config)
    return config


def _read_service_file(path: Path) -> dict[str, Any]:
    """The file's values, with its relative paths counted from the file's folder."""
    values = read_settings(path, "service")
    _resolve_paths(values, path.parent)
    for section in (values.get("nodes"), values.get("model_settings")):
        entries = list(section.values()) if isinstance(section, dict) else section
        if isinstance(entries, list):
            for entry in entries:
                _resolve_paths(entry, path.parent)
    return values


def _check_comfy_front(config: ServiceConfig) -> None:
    if not any(node.remote for node in config.nodes):
        raise UserError("comfy_port needs ComfyUI servers; name at least one, with --remote URL")
    if config.comfy_port and config.comfy_port == config.port:
        raise UserError(f"comfy_port must not be the service's own port, {config.port}")
    config.editor_node()  # raises if `comfy_editor` names no server


def _resolve_paths(values: Any, folder: Path) -> None:
    """Make the paths among these settings count from the folder."""
    if not isinstance(values, dict):
        return
    for key, value in values.items():
        if not isinstance(value, str):
            continue
        path = folder / Path(value).expanduser()
        if plain_name(key) in ("model", "model_config_dir", "policy"):
            is_path = path.exists()  # or else it is a hub id, or a built-in name
        else:
            is_path = plain_name(key).endswith(("_dir", "_file"))
        if is_path:
            values[key] = str(path.absolute())
