"""The route that asks the policy for a plan."""

from typing import Any

import numpy as np
from fastapi import APIRouter
from pydantic import Field

from amco_ray.core.task import Task, View
from amco_ray.pictures.framing import parse_size
from amco_ray.service.http.bodies import SizeText, Strict, Text
from amco_ray.service.http.errors import ApiError
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.preparation import prepare
from amco_ray.service.station.station import Station

_LONGEST_S = 1e6


class PlanTask(Strict):
    images: int = Field(1, ge=1, le=10_000)
    size: SizeText = Field("auto", description="WIDTHxHEIGHT")
    steps: int | None = Field(None, ge=1)
    model: Text | None = None


class PlanWorker(Strict):
    per_image_s: float = Field(ge=1e-6, le=_LONGEST_S)
    setup_s: float = Field(0, ge=0, le=_LONGEST_S)
    wait_s: float = Field(0, ge=0, le=_LONGEST_S)
    max_batch: int = Field(8, ge=1, le=10_000)


class PlanView(Strict):
    workers: list[PlanWorker] = Field(min_length=1, max_length=1000)
    station: int = Field(0, ge=0)
    load: float = Field(0, ge=0, le=1)

    def priced(self, images: int) -> View:
        per_image_s, setup_s, wait_s, batch = np.array(
            [list(worker.model_dump().values()) for worker in self.workers], float
        ).T.copy()
        return View(
            wait_s=wait_s,
            whole_s=images * per_image_s,
            setup_s=setup_s,
            batch=batch.astype(np.int64),
            backlog_s=wait_s,
            backlog=wait_s / per_image_s,
            tasks=(wait_s > 0).astype(float),
            load=float(self.load),
            rng=np.random.default_rng(),
        )


class PlanRequest(Strict):
    task: PlanTask
    view: PlanView | None = Field(None, description="The station's own view, if left out.")


def plan_routes(station: Station) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["policy"])

    @router.post("/plan")
    async def plan(body: PlanRequest) -> dict[str, Any]:
        """What the policy would do with a task. Nothing runs."""
        planner, images = station.planner, body.task.images
        if body.view:
            names = [str(index) for index in range(len(body.view.workers))]
            if body.view.station >= len(names):
                raise ApiError("view.station must be the index of a worker", "view.station")
            planner.check_fits(len(names))
            task, view = Task(body.view.station, 0.0, images, np.inf), body.view.priced(images)
        else:
            names = [link.name for link in station.links]
            spec = ImageSpec(
                "",
                0,
                images,
                size=parse_size(body.task.size),
                steps=body.task.steps,
                model=body.task.model,
            )
            order = prepare(spec, station.config, await station.look_up(spec.model)).order
            drafted, view = station.draft("plan", order, None)
            task = drafted.asked
        shards, makespan_s = planner.plan(task, view)
        return {
            "policy": planner.name,
            "plan": [{"node": names[s.worker], "images": s.images} for s in shards],
            "predicted_makespan_s": makespan_s,
        }

    return router
