"""Drawing a worker's batches on a ComfyUI server, with a prompt for each image."""

from collections.abc import Callable, Container

from PIL import ImageOps

from amco_ray.core.memory import MemoryState
from amco_ray.pictures.picture import format_size
from amco_ray.service.comfy.checkpoint_graph import checkpoint_graph
from amco_ray.service.comfy.parts import BuiltGraph, blank_graph, lora_node
from amco_ray.service.comfy.server import ComfyServer
from amco_ray.service.comfy.workflows.filling import workflow_graph
from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import DrawRequest
from amco_ray.service.profiles import NO_MODEL, FileInfo, LoraInfo, WorkerProfile, changed_workflows
from amco_ray.service.server_client import BadServerReply, ServerClient, ServerUnavailable
from amco_ray.service.worker.backends.protocol import (
    CannotLoad,
    Drawing,
    LoadTimes,
    ServerActivity,
)
from amco_ray.service.worker.backends.remote.comfy.history import DrawingHistory
from amco_ray.service.worker.backends.remote.comfy.inventory import (
    ComfyInventory,
    take_inventory,
)
from amco_ray.service.worker.backends.remote.comfy.pictures import drawing_of, source_to_upload
from amco_ray.service.worker.backends.remote.comfy.progress import PromptProgress
from amco_ray.service.worker.backends.remote.comfy.prompts import PromptRunner
from amco_ray.service.worker.backends.remote.comfy.workflow_checker import WorkflowChecker
from amco_ray.service.worker.backends.remote.comfy.workflow_folder import WorkflowFolder
from amco_ray.service.worker.backends.remote.model_info import configured_model, public_path
from amco_ray.service.worker.backends.remote.server_kind import UNKNOWN_SERVER
from amco_ray.service.worker.library import families


class ComfyBackend:
    """The ServerKind for ComfyUI. Its models are the server's checkpoints, and saved workflows."""

    def __init__(
        self,
        config: ServiceConfig,
        server_name: str,
        client: ServerClient,
        on_change: Callable[[], None],
    ) -> None:
        self._config = config
        self._server_name = server_name
        self._on_change = on_change
        self._server = ComfyServer(client, on_change)
        config.check_workflows_dir()
        self._folder = WorkflowFolder(config.workflows_dir)
        self._checker = WorkflowChecker(self._server.classes, config)
        self._inventory = ComfyInventory()
        self._history = DrawingHistory()
        self._progress: PromptProgress | None = None
        self.prompts = PromptRunner(self._server, self._server_name, self._history, on_change)
        """Runs the graphs that callers queue at the ComfyUI port."""
        self.profile = UNKNOWN_SERVER

    def rescan(self) -> None:
        try:
            self._server.refresh()
            files = self._folder.scan()
            self._inventory = take_inventory(self._server, files, self._checker, self._config)
        except BadServerReply as error:
            raise ServerUnavailable(f"it cannot list its files: {error}") from None
        # An edited workflow counts as never drawn. The ProfilePublisher drops its timings.
        changed = changed_workflows(self.profile.models, self._inventory.models)
        self._history.forget_drawings_of(changed)
        self.profile = self._describe(self._inventory)
        if not self.profile.probe_model:
            raise ServerUnavailable("it lists no models, and can run none of the workflows")

    def memory_state(self) -> MemoryState:
        memory = self._history.memory
        return memory if all(map(self._could_be_loaded, memory.models)) else MemoryState(())

    def activity(self, prompt_guess_s: float) -> ServerActivity:
        progress = self._progress or self.prompts.progress
        return ServerActivity(
            others_s=self._server.others_backlog_s(prompt_guess_s),
            share_drawn=progress.share_done if progress else None,
        )

    def note_probe(self, succeeded: bool) -> None:
        self._history.record_probe(succeeded)

    def load(self, request: DrawRequest) -> LoadTimes:
        """A server loads only as it draws, so each Drawing has the times of its own loads."""
        return LoadTimes(is_deferred=True)

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        try:
            return [self._draw_one(request.part([i]), on_step) for i in range(len(request.seeds))]
        except BadServerReply as error:
            problem = f"{self._server_name} did not draw with {request.model!r}: {error}"
            raise CannotLoad(problem) from None
        finally:
            self._progress = None

    def _could_be_loaded(self, model: str) -> bool:
        """Whether the server can still hold a model that it drew with.

        Its file may have gone since then, or its workflow may have been edited.
        """
        if model == self._history.prompt_model:
            return True
        inventory = self._inventory
        info = inventory.models.get(model)
        if not info or info.problem:
            return False
        workflow = inventory.workflows.get(model)
        return not workflow or workflow.graph.loads_weights

    def _draw_one(self, request: DrawRequest, on_step: Callable[[], None]) -> Drawing:
        is_switch = request.model not in self._history.memory.models
        may_be_displaced = self._history.may_be_displaced
        self._history.record_start(request.model)
        is_workflow = request.left_to_workflow is not None
        self._progress = PromptProgress(
            on_step,
            self._on_change,
            may_load=is_switch or may_be_displaced,
            is_untimed=not self._history.has_drawn(request.model),
            has_silent_nodes=is_workflow,
        )
        graph, picture, warnings = self._build(request)
        result = self._server.run(graph, picture, self._progress)
        drawing = drawing_of(result.png)
        if result.picture_count > 1:
            warnings.append(f"made {result.picture_count} pictures, and the first was used.")
        if not is_workflow and drawing.image.size != request.image_size:
            warnings.append(f"drew {format_size(drawing.image.size)}, which was resized.")
            drawing = Drawing(ImageOps.fit(drawing.image, request.image_size))

        self._history.record_picture(request, graph.loads_weights)
        lora_nodes = [lora_node(index) for index in range(len(request.loras))]
        return drawing._replace(
            warnings=tuple(f"{self._server_name} {warning}" for warning in warnings),
            server_times=result.timer.times(is_switch, lora_nodes, may_be_displaced),
        )

    def _build(self, request: DrawRequest) -> BuiltGraph:
        if request.model == NO_MODEL:
            return blank_graph(request.image_size, request.seeds[0])
        inventory = self._inventory
        self._check_still_has(request, inventory)
        workflow = inventory.workflows.get(request.model)
        source = source_to_upload(request, workflow)
        uploads = self._server.upload(source) if source else None
        if workflow:
            return workflow_graph(workflow, request, uploads, inventory.choices)
        info = inventory.models[request.model]
        assert info.fallback_sampling
        sampler, schedule = info.fallback_sampling
        request = request._replace(
            sampler=request.sampler or sampler, scheduler=request.scheduler or schedule
        )
        return checkpoint_graph(
            request, uploads, inventory.choices, embedded_guidance=not info.takes_negative
        )

    def _check_still_has(self, request: DrawRequest, inventory: ComfyInventory) -> None:
        """Raise CannotLoad if a file has gone or a workflow has changed since this was planned."""
        choices = inventory.choices
        is_workflow = request.left_to_workflow is not None
        models = inventory.workflows if is_workflow else choices.checkpoints
        needs: list[tuple[str, Container[str]]] = [(request.model, models)]
        needs += [(lora.name, choices.loras) for lora in request.loras]
        needs += [(name, choices.embeddings) for name in request.embeddings]
        if request.vae:
            needs.append((request.vae, choices.vaes))
        for name, listed in needs:
            if name not in listed:
                raise CannotLoad(f"{self._server_name} no longer has {name!r}")
        info = inventory.models[request.model].workflow
        if info and request.sources and "image" not in info.settings:
            raise CannotLoad(f"the workflow {request.model!r} no longer takes a picture")

    def _describe(self, inventory: ComfyInventory) -> WorkerProfile:
        choices = inventory.choices
        usable = [name for name, info in inventory.models.items() if not info.problem]
        default = configured_model(self._config, usable)

        def unfitness_for_probes(name: str) -> tuple[object, ...]:
            """The lowest is the best.

            Checkpoints that draw no picture are common, and must yield.
            """
            is_workflow = name in inventory.workflows
            return (
                is_workflow and not inventory.workflows[name].graph.loads_weights,
                self._history.failed_probes_of(name),
                not self._history.has_drawn(name),
                name != default,
                is_workflow,
            )

        probe_model = min(sorted(usable), key=unfitness_for_probes, default="")
        if self._config.has_comfy_front and all(map(self._history.cannot_draw_with, usable)):
            probe_model = NO_MODEL
        return UNKNOWN_SERVER._replace(
            server=f"ComfyUI {self._server.api.version}".strip(),
            model=default,
            probe_model=probe_model,
            max_batch=1,  # so that a fault costs one image, and an idle worker can take any other
            models=inventory.models,
            loras={
                name: LoraInfo(
                    public_path(file), distilled=bool(families.SPEED_UP_LORA_NAME.search(name))
                )
                for name, file in choices.loras.items()
            },
            vaes={name: FileInfo(public_path(file)) for name, file in choices.vaes.items()},
            embeddings={
                name: FileInfo(public_path(file)) for name, file in choices.embeddings.items()
            },
        )
