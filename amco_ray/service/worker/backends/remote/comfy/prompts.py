"""Running a batch that is a caller's own prompt, on a ComfyUI server."""

from collections.abc import Callable

from amco_ray.service.comfy.graph_run import GraphRun
from amco_ray.service.comfy.prompt_run import is_out_of_memory
from amco_ray.service.comfy.server import ComfyServer
from amco_ray.service.comfy.timing import PromptTimes, combined_times
from amco_ray.service.messages import BatchOutcome, GraphResult, PromptEvent, PromptRequest
from amco_ray.service.server_client import BadServerReply
from amco_ray.service.worker.backends.protocol import CannotLoad, PromptOutcome
from amco_ray.service.worker.backends.remote.comfy.history import DrawingHistory
from amco_ray.service.worker.backends.remote.comfy.progress import UnboundedProgress
from amco_ray.service.worker.sendable import sendable_text


class PromptRunner:
    """Runs callers' prompts on one server, and says whether another could mend a failure."""

    def __init__(
        self,
        server: ComfyServer,
        server_name: str,
        history: DrawingHistory,
        on_change: Callable[[], None],
    ) -> None:
        self._server = server
        self._server_name = server_name
        self._history = history
        self._on_change = on_change
        self.progress: UnboundedProgress | None = None

    def run(
        self,
        request: PromptRequest,
        on_step: Callable[[], None],
        on_event: Callable[[PromptEvent], None],
    ) -> PromptOutcome:
        """Raises ServerUnavailable or CannotLoad."""
        if request.problem:
            self._server.api.identify()  # it raises if the reason is that the server has gone
            raise CannotLoad(f"{self._server_name} did not get it: {request.problem}")
        results: list[GraphResult] = []
        times: list[PromptTimes] = []
        try:
            for graph in request.graphs:
                self.progress = UnboundedProgress(on_step, self._on_change)
                run = GraphRun(self._server.api, graph, request, self.progress, on_event)
                result, run_times = self._run_graph(run, request.shape.model)
                results.append(result)
                if run.stop:
                    return self._stopped(run, tuple(results))
                times.append(run_times)
        except BadServerReply as error:
            problem = sendable_text(f"{self._server_name} did not run it: {error}")
            return PromptOutcome("unfit_server", error=problem)
        finally:
            self.progress = None
        return PromptOutcome("done", tuple(results), server_times=combined_times(times))

    def _run_graph(self, run: GraphRun, model: str) -> tuple[GraphResult, PromptTimes]:
        is_switch = bool(model) and model not in self._history.memory.models
        may_be_displaced = self._history.may_be_displaced
        self._history.record_start(model)
        result = self._server.run_graph(run)
        if not run.stop:
            self._history.record_prompt(model)
        lora_nodes = [node_id for node_id, node in run.graph.nodes.items() if node.loads_lora]
        return result, run.timer.times(is_switch, lora_nodes, may_be_displaced)

    def _stopped(self, run: GraphRun, results: tuple[GraphResult, ...]) -> PromptOutcome:
        """The outcome of a graph that was interrupted or failed.

        Another server is tried only after a lack of memory or a loader's error. Any other node's
        error would be the same on every server, and some nodes charge.
        """
        assert run.stop
        if run.stop.kind == "execution_interrupted":
            return PromptOutcome("done", results, f"it was interrupted on {self._server_name}")
        error = run.stop.data
        node = run.graph.nodes.get(str(error.get("node_id")))
        outcome: BatchOutcome = "done"
        if is_out_of_memory(error):
            outcome = "out_of_memory"
        elif node and node.loads_weights:
            outcome = "unfit_server"
        problem = f"on {self._server_name}, {run.describe_error(error)}"
        return PromptOutcome(outcome, results, sendable_text(problem))
