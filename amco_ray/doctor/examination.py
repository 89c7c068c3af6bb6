"""The doctor's steps, in order."""

from collections.abc import Callable, Collection

from amco_ray.doctor import machine
from amco_ray.doctor.child import CallFailed, ChildProcess
from amco_ray.doctor.findings import Check, Fault, Gpu, ModelResult, NotTried
from amco_ray.doctor.node_check import MIN_START_TIMEOUT_S, NodeCheck
from amco_ray.doctor.nodes import NodeLayout, lay_out_nodes
from amco_ray.doctor.report import Report
from amco_ray.doctor.settings_check import check_settings
from amco_ray.service.config import NodeConfig, ServiceConfig


class Examination:
    """One run of the doctor, on one machine, for one service's settings."""

    def __init__(
        self,
        config: ServiceConfig,
        report: Report,
        *,
        address: str | None,
        node_name: str | None,
        only: Collection[str],
        timeout_s: float,
        on_output: Callable[[list[str]], None],
    ) -> None:
        """`node_name` is this machine's node in a cluster, and None if there is no cluster."""
        self._config = config
        self._report = report
        self._address = address
        self._node_name = node_name
        self._only = only
        self._timeout_s = timeout_s
        self._on_output = on_output
        self._models_found: set[str] = set()

    def run(self) -> None:
        report = self._report
        for topic, text in machine.describe_machine().items():
            report.fact(topic, text)
        layout = lay_out_nodes(self._config, self._node_name, self._survey_gpus())

        report.heading("Settings")
        for check in check_settings(layout, self._address):
            report.add(check)
        for nodes in layout.alike_groups():
            self._examine_nodes(layout, nodes)
        if self._node_name:
            self._list_other_machines(layout)
        if missing := [name for name in self._only if name not in self._models_found]:
            report.heading("--only")
            for name in missing:
                report.add(Check(name, Fault("refused", "no node that was tried has this model")))
        report.conclude()

    def _survey_gpus(self) -> tuple[Gpu, ...]:
        """Report what the driver and torch each find, and return the GPUs that torch can use."""
        report = self._report
        nodes = lay_out_nodes(self._config, self._node_name, gpus=()).here
        real_nodes = [node for node in nodes if not (node.remote or node.emulate)]
        if not real_nodes:
            report.fact("GPU", "not asked for, since no node draws on this machine")
            return ()
        cards = machine.nvidia_cards()
        for card in cards:
            report.fact("NVIDIA", card)
        try:
            with ChildProcess(machine.DeviceSurvey) as child:
                devices = child.call(
                    max(self._timeout_s, MIN_START_TIMEOUT_S), machine.DeviceSurvey.run
                )
        except CallFailed as error:
            report.add(Check("torch", error.fault))
            return ()

        report.fact("Torch", f"built for {devices.build}")
        for gpu in devices.gpus:
            memory = f"{gpu.free_bytes / 1e9:.1f} of {gpu.total_bytes / 1e9:.1f} GB free"
            report.fact("GPU", f"{gpu.device}: {gpu.description}, {memory}")
        if not devices.gpus:
            report.fact("GPU", "none that torch can use")
        for warning in devices.warnings:
            report.fact("Warning", warning)
        wants_gpu = any(node.device == "auto" for node in real_nodes)
        if cards and wants_gpu and not devices.gpus and not machine.gpus_are_hidden():
            cause = f"torch cannot use the {cards[0]}, so the CPU would draw"
            report.add(Check("GPU", Fault("refused", cause)))
        return devices.gpus

    def _examine_nodes(self, layout: NodeLayout, alike_nodes: list[NodeConfig]) -> None:
        self._report.heading(_describe_nodes(alike_nodes))
        check = NodeCheck(layout.spec, alike_nodes[0], self._only, self._timeout_s, self._on_output)
        for finding in check.run():
            if isinstance(finding, ModelResult):
                self._models_found.add(finding.model)
            self._report.add(finding)

    def _list_other_machines(self, layout: NodeLayout) -> None:
        self._report.heading("Nodes on other machines")
        for name in layout.elsewhere:
            self._report.add(NotTried(name, f"run this command there, with --name {name}"))
        reason = "run this command on each machine that joins the cluster"
        self._report.add(NotTried("any that the settings do not name", reason))


def _describe_nodes(alike_nodes: list[NodeConfig]) -> str:
    node = alike_nodes[0]
    names = ", ".join(other.name for other in alike_nodes)
    if node.remote:
        return f"Node {names}: a remote server, asked from this machine"
    place = "emulated on this machine" if node.emulate else "on this machine"
    if node.threads and not node.emulate:
        place += f", with {node.threads} thread{'s' if node.threads > 1 else ''}"
    if len(alike_nodes) > 1:
        return f"Nodes {names}: each {place}; they are alike, so one is tried"
    return f"Node {names}: {place}"
