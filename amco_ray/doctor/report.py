"""Writing the doctor's findings as text, one after another, as they come."""

from collections import Counter
from collections.abc import Callable

from amco_ray.client.memory_savings import describe_saving
from amco_ray.doctor.advice import advice_for
from amco_ray.doctor.findings import Fault, Finding, ModelResult, NotTried, Performance, fault_of
from amco_ray.doctor.redaction import Redactor
from amco_ray.pictures.picture import format_size
from amco_ray.service.profiles import MemorySaving

_MARGIN = 13
_MAX_CAUSE_CHARACTERS = 600


class Report:
    """Writes the doctor's output, with secrets taken out of every line, and counts the problems."""

    def __init__(self, write_line: Callable[[str], None], redactor: Redactor) -> None:
        self._write_line = write_line
        self._redactor = redactor
        self._counts: Counter[str] = Counter()

    @property
    def problem_count(self) -> int:
        return self._counts["PROBLEM"]

    def fact(self, topic: str, text: str) -> None:
        self._write(topic.ljust(_MARGIN), text)

    def heading(self, text: str) -> None:
        self._write_line("")
        self._write("", text)

    def add(self, finding: Finding) -> None:
        subject = finding.model if isinstance(finding, ModelResult) else finding.subject
        if fault := fault_of(finding):
            self._add_fault(subject, fault)
        elif isinstance(finding, NotTried):
            self._add_entry("not tried", subject, finding.reason)
        elif isinstance(finding, ModelResult):
            assert isinstance(finding.outcome, Performance)
            self._add_performance(subject, finding.outcome)
        else:
            self._add_entry("ok", subject, finding.summary)

    def conclude(self) -> None:
        problems = self.problem_count
        skipped = self._counts["not tried"]
        if problems:
            verdict = f"{problems} problem{'s' if problems > 1 else ''}."
        else:
            verdict = "All that was tried is well." if skipped else "All is well."
        self.heading(f"{verdict} {skipped} not tried." if skipped else verdict)

    def _add_fault(self, subject: str, fault: Fault) -> None:
        # It is redacted before it is cut, since the Redactor would not recognise half a key.
        cause = self._redactor.redact(fault.cause)[:_MAX_CAUSE_CHARACTERS]
        self._add_entry("PROBLEM", subject, cause)
        for line in fault.details:
            self._add_detail(f"| {line}")
        if advice := advice_for(fault):
            self._add_detail(f"To do: {advice}")

    def _add_performance(self, model: str, performance: Performance) -> None:
        about = "about " if performance.is_estimate else ""
        picture = format_size(performance.size)
        if performance.steps:
            picture += f" at {performance.steps} steps"
        text = f"draws {picture} in {about}{performance.image_s:.3g} s"
        if performance.load_s is not None:
            text += f", and loads in {performance.load_s:.3g} s"
        subject = f"{model} ({performance.family})" if performance.family else model
        self._add_entry("ok", subject, text)
        if memory := _describe_memory(performance):
            self._add_detail(memory)
        for saving in performance.memory_savings:
            self._add_detail(f"To fit in memory: {_describe_saving(saving)}")
        for warning in performance.warnings:
            self._add_detail(f"Warning: {warning}")

    def _add_entry(self, mark: str, subject: str, text: str) -> None:
        self._counts[mark] += 1
        self._write(f"  {mark}".ljust(_MARGIN), f"{subject}: {text}")

    def _add_detail(self, text: str) -> None:
        self._write(" " * _MARGIN, text)

    def _write(self, margin: str, text: str) -> None:
        self._write_line(margin + self._redactor.redact(text))


def _describe_memory(performance: Performance) -> str:
    amounts = {
        "of weights": performance.weights_bytes,
        "on the GPU at most": performance.peak_gpu_bytes,
        "of RAM while drawing": performance.peak_ram_bytes,
    }
    return ", ".join(f"{_format_bytes(size)} {what}" for what, size in amounts.items() if size)


def _format_bytes(size_bytes: float) -> str:
    return f"{size_bytes / 1e6:.3g} MB" if size_bytes < 0.999e9 else f"{size_bytes / 1e9:.1f} GB"


def _describe_saving(saving: MemorySaving) -> str:
    return describe_saving(format_size(saving.size), saving.tiled_decode, saving.offload)
