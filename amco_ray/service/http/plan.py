"""The route that asks the policy for a plan."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter
from pydantic import Field

from amco_ray.core.task import Plan, Task, View
from amco_ray.pictures.framing import parse_size
from amco_ray.policy.planner import Planner
from amco_ray.service.config import PromptSyntax
from amco_ray.service.http.bodies import ANY_CASE, SizeText, StrictBody, Text
from amco_ray.service.http.errors import ApiError
from amco_ray.service.http.openai.settings import (
    ClipSkip,
    HiresField,
    LoraList,
    SamplerName,
    ScheduleName,
)
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.station import Station

_LONGEST_S = 1e6


class PlanTask(StrictBody):
    """The task to plan."""

    images: int = Field(1, ge=1, le=10_000)
    size: SizeText = Field("auto", description="WIDTHxHEIGHT")
    steps: int | None = Field(None, ge=1)
    model: Text | None = None
    loras: LoraList = []
    sampler: SamplerName | None = None
    scheduler: ScheduleName | None = None
    clip_skip: ClipSkip | None = None
    vae: Text | None = None
    hires: HiresField | None = None
    prompt: Text = Field("", description="Its LoRAs and embeddings limit who can draw it.")
    prompt_syntax: Annotated[PromptSyntax, ANY_CASE] | None = None

    def to_spec(self) -> ImageSpec:
        return ImageSpec(
            prompt=self.prompt,
            seed=0,
            count=self.images,
            size=parse_size(self.size),
            steps=self.steps,
            model=self.model,
            loras=tuple(lora.to_lora() for lora in self.loras),
            sampler=self.sampler,
            scheduler=self.scheduler,
            clip_skip=self.clip_skip,
            vae=self.vae,
            hires=self.hires.to_hires() if self.hires else None,
            prompt_syntax=self.prompt_syntax,
        )


class PlanWorker(StrictBody):
    """One worker of a made-up cluster."""

    per_image_s: float = Field(ge=1e-6, le=_LONGEST_S)
    setup_s: float = Field(0, ge=0, le=_LONGEST_S)
    wait_s: float = Field(0, ge=0, le=_LONGEST_S)
    max_batch: int = Field(8, ge=1, le=10_000)


class PlanView(StrictBody):
    """A made-up cluster to plan on."""

    workers: list[PlanWorker] = Field(min_length=1, max_length=1000)
    station: int = Field(0, ge=0)
    load: float = Field(0, ge=0, le=1)

    def to_view(self, images: int) -> View:
        per_image_s = np.array([worker.per_image_s for worker in self.workers], float)
        wait_s = np.array([worker.wait_s for worker in self.workers], float)
        return View(
            wait_s=wait_s,
            whole_s=images * per_image_s,
            setup_s=np.array([worker.setup_s for worker in self.workers], float),
            batch=np.array([worker.max_batch for worker in self.workers], np.int64),
            backlog_s=wait_s,
            backlog=wait_s / per_image_s,
            tasks=(wait_s > 0).astype(float),
            load=float(self.load),
            rng=np.random.default_rng(),
        )


class PlanRequest(StrictBody):
    """A question to the policy."""

    task: PlanTask
    view: PlanView | None = Field(None, description="The station's own view, if left out.")


def plan_routes(station: Station) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["policy"])

    @router.post("/plan")
    async def plan(body: PlanRequest) -> dict[str, Any]:
        """What the policy would do with a task. Nothing runs."""
        if body.view:
            return _plan_on_made_up_cluster(station.planner, body.task.images, body.view)
        return await plan_on_live_cluster(station, body.task)

    return router


async def plan_on_live_cluster(station: Station, task: PlanTask) -> dict[str, Any]:
    plan = await station.plan(task.to_spec())
    return _plan_reply(station.planner, plan, [client.name for client in station.workers.clients])


def _plan_on_made_up_cluster(planner: Planner, images: int, view: PlanView) -> dict[str, Any]:
    names = [str(index) for index in range(len(view.workers))]
    if view.station >= len(names):
        raise ApiError("view.station must be the index of a worker", "view.station")
    planner.check_fits(len(names))
    task = Task(view.station, size_mbit=0.0, images=images, deadline_s=np.inf)
    return _plan_reply(planner, planner.plan(task, view.to_view(images)), names)


def _plan_reply(planner: Planner, plan: Plan, nodes: Sequence[str]) -> dict[str, Any]:
    return {
        "policy": planner.name,
        "plan": [{"node": nodes[shard.worker], "images": shard.images} for shard in plan.shards],
        "predicted_makespan_s": float(plan.makespan_s),
    }
