"""Trying all of one node's models, in as many child processes as its faults make necessary."""

from collections import deque
from collections.abc import Callable, Collection, Iterator

from amco_ray.doctor.child import CallFailed, ChildProcess
from amco_ray.doctor.findings import (
    Check,
    Fault,
    Finding,
    ModelList,
    ModelResult,
    NotTried,
    Performance,
)
from amco_ray.doctor.trial import NodeTrial
from amco_ray.service.config import NodeConfig
from amco_ray.service.messages import DeploymentSpec

MIN_START_TIMEOUT_S = 120.0  # a start has slow imports, which a short --timeout must not cut off
_HARMLESS_FAULTS = ("refused", "server", "black")  # any other may leave its process damaged


class NodeCheck:
    """Tries each of one node's models, by running a `NodeTrial` in a child process.

    If a model crashes or hangs, a new process carries on with the next one.
    """

    def __init__(
        self,
        spec: DeploymentSpec,
        node: NodeConfig,
        only: Collection[str],
        timeout_s: float,
        on_output: Callable[[list[str]], None],
    ) -> None:
        """`only` names the models to try, if not all. `on_output` gets what each child printed."""
        self._spec = spec
        self._node = node
        self._only = only
        self._timeout_s = timeout_s
        self._start_timeout_s = max(timeout_s, MIN_START_TIMEOUT_S)
        self._on_output = on_output
        self._models: ModelList | None = None
        self._waiting: deque[str] = deque()
        self._has_failed_to_start = False
        self._has_shown_device = False
        self._must_restore_server = False

    def run(self) -> Iterator[Finding]:
        """Yields each finding as soon as it is known."""
        while self._models is None or self._waiting:
            with ChildProcess(NodeTrial, self._spec, self._node) as child:
                try:
                    models = child.call(self._start_timeout_s, NodeTrial.list_models)
                except CallFailed as error:
                    yield Check(self._subject_of_start(), error.fault)
                    yield from self._give_up("the node could not start again")
                    return
                else:
                    if self._models is None:
                        yield from self._queue_models(models)
                    yield from self._try_waiting_models(child)
                finally:
                    self._on_output(child.output())
        if self._must_restore_server:
            yield from self._restore_server()

    def _subject_of_start(self) -> str:
        """What a failed start is reported under. It names the model, since the cause may not."""
        if self._node.remote:
            return "server"
        model = self._spec.config.model
        return f"start with {model}" if model else "start"

    def _queue_models(self, models: ModelList) -> Iterator[Finding]:
        """Queue the usable models, and yield the problems of the other files."""
        self._models = models
        self._waiting.extend(name for name in models.usable if self._is_wanted(name))
        if models.server_kind:
            yield Check("server", summary=models.server_kind)
        if not models.usable and not models.unusable:
            yield Check("start", Fault("refused", f"{self._node.models_dir} holds no models"))
        for name, problem in models.unusable.items():
            if self._is_wanted(name):
                yield ModelResult(name, Fault("refused", problem))
        if not self._only:
            for path, problem in models.unusable_files.items():
                yield Check(path, Fault("refused", problem))

    def _is_wanted(self, model: str) -> bool:
        return not self._only or model in self._only

    def _try_waiting_models(self, child: ChildProcess[NodeTrial]) -> Iterator[Finding]:
        """Try the waiting models until none is left, or a fault may have damaged the process."""
        if not self._waiting:
            return
        assert self._models
        replacement = self._replacement_for_first_model()
        try:
            device = child.call(self._timeout_s, NodeTrial.start, replacement)
        except CallFailed as error:
            self._has_failed_to_start = True
            culprit = replacement or self._models.first or self._waiting[0]
            if culprit in self._waiting:
                self._waiting.remove(culprit)
            yield ModelResult(culprit, error.fault)
            return
        if not (self._has_shown_device or self._node.remote):
            self._has_shown_device = True
            yield Check("device", summary=device)

        while self._waiting:
            name = self._waiting.popleft()
            if self._models.selected_on_server not in ("", name):
                self._must_restore_server = True
            outcome = self._try_model(child, name)
            yield ModelResult(name, outcome)
            if isinstance(outcome, Performance) or outcome.kind in _HARMLESS_FAULTS:
                continue
            if self._node.remote and outcome.kind == "hang":
                self._must_restore_server = False
                yield from self._give_up("the server is still busy with the last one")
            return

    def _restore_server(self) -> Iterator[Finding]:
        """Select the server's own model again, from a new process, as the last may have crashed."""
        assert self._models
        name = self._models.selected_on_server
        with ChildProcess(NodeTrial, self._spec, self._node) as child:
            try:
                child.call(self._start_timeout_s, NodeTrial.select_on_server, name)
            except CallFailed as error:
                yield Check(f"selecting {name} again", error.fault)

    def _replacement_for_first_model(self) -> str | None:
        """The model to start the backend with, or None for the node's usual first model.

        The usual one is kept if possible, since single-file models may borrow parts from it.
        """
        assert self._models
        first = self._models.first
        if not first or first == self._waiting[0]:
            return None
        config = self._spec.config
        may_lend = config.model or config.model_config_dir
        if may_lend and first in self._models.usable and not self._has_failed_to_start:
            return None
        return self._waiting[0]

    def _try_model(self, child: ChildProcess[NodeTrial], name: str) -> Performance | Fault:
        try:
            outcome = child.call(self._timeout_s, NodeTrial.try_model, name)
        except CallFailed as error:
            return error.fault
        if isinstance(outcome, Fault) or outcome.weights_bytes is None:
            return outcome
        return outcome._replace(peak_ram_bytes=child.peak_ram_bytes)

    def _give_up(self, reason: str) -> Iterator[Finding]:
        while self._waiting:
            yield NotTried(self._waiting.popleft(), reason)
