"""A prompt as ComfyUI's /history and /api/jobs show it, from its job's record."""

from collections.abc import Iterable
from typing import Any

from amco_ray.service.comfy.front.narrator import timestamp
from amco_ray.service.comfy.front.plain_json import read_json, write_json
from amco_ray.service.station.jobs.job import Job
from amco_ray.service.station.jobs.prompt_job import PromptResult, PromptSpec

Json = dict[str, Any]
JOB_STATUSES = ("pending", "in_progress", "completed", "failed", "cancelled")
_PREVIEWABLE_KINDS = ("images", "video", "audio", "3d", "text")
_LONGEST_TEXT_PREVIEW = 1024


def spec_of(job: Job) -> PromptSpec:
    assert isinstance(job.spec, PromptSpec)
    return job.spec


def outputs_of(job: Job) -> Json:
    def first_image(result: PromptResult) -> int:
        """A part that was stopped has no images, and comes last."""
        return result.images[0] if result.images else job.spec.count

    results = sorted(job.prompt_results, key=first_image)
    return _merged_outputs(read_json(result.outputs) for result in results)


def ending_of(job: Job) -> tuple[str, Json]:
    """The kind and the data of the message that says how a job ended."""
    about = {"prompt_id": spec_of(job).prompt_id, "timestamp": timestamp(job.ended)}
    if not job.error:
        return "execution_success", about
    place: Json = {"node_id": "", "node_type": "", "executed": []}
    stopped = next((result for result in job.prompt_results if result.stop_kind), None)
    told = read_json(stopped.stop) if stopped else {}
    if job.error.outcome == "cancelled":
        return "execution_interrupted", place | told | about
    error = {
        "exception_message": job.error.message,
        "exception_type": "amco_ray.TaskError",
        "traceback": [],
        "current_inputs": {},
        "current_outputs": [],
    }
    return "execution_error", place | error | told | about


def _status_of(job: Job) -> Json:
    first = min(job.prompt_results, key=lambda result: result.started, default=None)
    about = {"prompt_id": spec_of(job).prompt_id, "timestamp": timestamp(_started(job))}
    return {
        "status_str": "error" if job.error else "success",
        "completed": not job.error,
        "messages": [
            ("execution_start", about),
            ("execution_cached", {"nodes": first.cached_nodes if first else (), **about}),
            ending_of(job),
        ],
    }


def history_entry(job: Job, row: bytes) -> bytes:
    """A prompt's entry in /history, as JSON. Its row may be large, and is not parsed again."""
    outputs = outputs_of(job)
    meta = {
        node: {"node_id": node, "display_node": node, "parent_node": None, "real_node_id": node}
        for node in outputs
    }
    rest = write_json({"outputs": outputs, "status": _status_of(job), "meta": meta})
    return b'{"prompt":' + row + b"," + rest[1:]


def job_summary(job: Job, is_running: bool = False) -> Json:
    spec = spec_of(job)
    summary: Json = {
        "id": spec.prompt_id,
        "status": "in_progress" if is_running else "pending",
        "priority": spec.number,
        "create_time": timestamp(job.created),
        "outputs_count": 0,
        "previewable_outputs_count": 0,
    }
    if spec.workflow_id:
        summary["workflow_id"] = spec.workflow_id
    if job.unfinished:
        return summary
    kind, ending = ending_of(job)
    statuses = {"execution_success": "completed", "execution_error": "failed"}
    summary["status"] = statuses.get(kind, "cancelled")
    summary["execution_start_time"] = timestamp(_started(job))
    summary["execution_end_time"] = timestamp(job.ended)
    if kind == "execution_error":
        summary["execution_error"] = ending
    return summary | _describe_outputs(outputs_of(job))


def job_details(summary: Json, entry: bytes) -> Json:
    history = read_json(entry)
    _, _, nodes, extra_data, _ = history["prompt"]
    workflow = {"prompt": nodes, "extra_data": extra_data}
    return summary | {
        "outputs": history["outputs"],
        "execution_status": history["status"],
        "workflow": workflow,
    }


def _merged_outputs(parts: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """The outputs of a split batch's parts, in their order, as if one server had made them all."""
    merged: dict[str, Any] = {}
    for outputs in parts:
        for node_id, output in outputs.items():
            if not (isinstance(output, dict) and isinstance(merged.get(node_id), dict)):
                merged[node_id] = output
                continue
            earlier = merged[node_id]
            merged[node_id] = earlier | {
                kind: [*earlier.get(kind, ()), *items]
                for kind, items in output.items()
                if isinstance(items, list)
            }
    return merged


def _started(job: Job) -> float:
    return min((result.started for result in job.prompt_results), default=job.ended)


def _describe_outputs(outputs: Json) -> Json:
    """Count the outputs, and pick the one to show. A saved file goes before a preview or a text."""
    items = [
        {"mediaType": kind, **(item if isinstance(item, dict) else _text(item)), "nodeId": node}
        for node, output in outputs.items()
        if isinstance(output, dict)
        for kind, shown in output.items()
        if isinstance(shown, list)
        for item in shown
        if isinstance(item, dict) or (kind == "text" and item is not None)
    ]
    previewable = [
        item
        for item in items
        if item["mediaType"] in _PREVIEWABLE_KINDS
        or str(item.get("format")).startswith(("video/", "audio/"))
    ]
    described: Json = {"outputs_count": len(items), "previewable_outputs_count": len(previewable)}
    if previewable:
        saved = (item for item in previewable if item.get("type") == "output")
        described["preview_output"] = next(saved, previewable[0])
    return described


def _text(value: object) -> Json:
    text = str(value)
    cut = {"truncated": True} if len(text) > _LONGEST_TEXT_PREVIEW else {}
    return {"content": text[:_LONGEST_TEXT_PREVIEW], **cut}
