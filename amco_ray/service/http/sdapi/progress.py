"""The routes by which a caller follows or stops its own requests."""

from typing import Any

from fastapi import APIRouter, Request

from amco_ray.service.http.sdapi.choices import sdapi_caller
from amco_ray.service.messages import DrawRequest
from amco_ray.service.station.image_task import ImageTask
from amco_ray.service.station.station import Station


class CallerTasks:
    """The tasks of the /sdapi requests that have not been answered, and whose each one is."""

    def __init__(self) -> None:
        self._caller_of_task: dict[ImageTask, str] = {}

    def add(self, task: ImageTask, caller: str) -> None:
        self._caller_of_task[task] = caller

    def remove(self, task: ImageTask) -> None:
        del self._caller_of_task[task]

    def of(self, caller: str) -> list[ImageTask]:
        """The caller's tasks that have not ended, oldest first."""
        return [
            task
            for task, owner in self._caller_of_task.items()
            if owner == caller and not task.outcome
        ]


def sdapi_progress_routes(station: Station, tasks: CallerTasks) -> APIRouter:
    router = APIRouter(prefix="/sdapi/v1", tags=["AUTOMATIC1111"])

    def being_drawn(open_tasks: list[ImageTask]) -> dict[ImageTask, float]:
        """Those that a worker has begun, each with the fraction of it that is drawn."""
        fractions = {task: station.fraction_drawn(task) for task in open_tasks}
        return {task: fraction for task, fraction in fractions.items() if fraction is not None}

    @router.get("/progress")
    async def progress(request: Request) -> dict[str, Any]:
        """The progress of the caller's oldest request that is being drawn. There is no preview."""
        open_tasks = tasks.of(sdapi_caller(request))
        share = 0.0
        left_s = 0.0
        steps_done = 0
        steps = 0
        if fractions := being_drawn(open_tasks):
            oldest = next(iter(fractions))
            share = min(max(fractions[oldest], 0.01), 0.99)  # clients take 0 and 1 for no work
            left_s = max(oldest.initial_summary.predicted_makespan_s - oldest.makespan_s, 0.0)
            steps_done, steps = _steps_done(oldest.draw_request, share)
        return {
            "progress": share,
            "eta_relative": left_s,
            "state": {
                "skipped": False,
                "interrupted": False,  # an interrupted request ends at once
                "job": "amco" if open_tasks else "",
                "job_count": len(open_tasks),
                "job_no": 0,
                "sampling_step": steps_done,
                "sampling_steps": steps,
            },
            "current_image": None,
            "textinfo": None,
        }

    @router.post("/interrupt")
    @router.post("/skip")
    async def interrupt(request: Request) -> dict[str, Any]:
        """End the caller's requests that are being drawn. Each answers with the images it has."""
        for task in being_drawn(tasks.of(sdapi_caller(request))):
            station.cancel_if_unfinished(task)
        return {}

    return router


def _steps_done(drawn: DrawRequest, share: float) -> tuple[int, int]:
    """How many steps are done after this share of the time, and of how many, in both passes."""
    if not drawn.hires:
        return int(share * drawn.steps), drawn.steps
    # Times here are in steps of the first pass.
    second_step_time = drawn.hires.width * drawn.hires.height / (drawn.width * drawn.height)
    time_spent = share * (drawn.steps + drawn.hires.steps * second_step_time)
    done = min(time_spent, drawn.steps) + max(time_spent - drawn.steps, 0) / second_step_time
    return int(done), drawn.steps + drawn.hires.steps
