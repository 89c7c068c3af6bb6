"""What another Ray program can ask of a station, through a Serve handle."""

import time
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from amco_ray.errors import FieldError, Outcome, TaskError, UserError
from amco_ray.service.http.errors import ApiError
from amco_ray.service.http.openai.requests import BytesEditRequest, GenerationRequest
from amco_ray.service.http.plan import PlanTask, plan_on_live_cluster
from amco_ray.service.station.limits import check_at_most
from amco_ray.service.station.live_task import new_task_id
from amco_ray.service.station.results import amco_object, in_order
from amco_ray.service.station.station import Station

Body = TypeVar("Body", bound=BaseModel)

_DEFAULT_USER = "a Serve handle"


class StationCalls:
    """The methods of `amco_ray.station_handle()`. They take the fields of the HTTP routes.

    Bad input raises UserError, and a request that is refused, late or failed raises TaskError.
    """

    _station: Station

    async def plan(self, images: int = 1, **fields: Any) -> dict[str, Any]:
        """What the policy would do. Nothing runs."""
        task = _validated(PlanTask, fields | {"images": images})
        return await plan_on_live_cluster(self._station, task)

    async def generate(self, prompt: str, **fields: Any) -> dict[str, Any]:
        """The pictures as `images`, a list of encoded files, and how they were made as `amco`."""
        return await self._draw(GenerationRequest, fields | {"prompt": prompt})

    async def edit(
        self, prompt: str, image: bytes, mask: bytes | None = None, **fields: Any
    ) -> dict[str, Any]:
        """As `generate`, from a picture's file, and with or without a mask's."""
        files = {"prompt": prompt, "image": image, "mask": mask}
        return await self._draw(BytesEditRequest, fields | files)

    async def _draw(
        self, body_class: type[GenerationRequest], fields: dict[str, Any]
    ) -> dict[str, Any]:
        """Run a request, and count its outcome in the metrics as an HTTP route does."""
        outcome: Outcome = "cancelled"
        try:
            reply = await self._submit_and_wait(_validated(body_class, fields))
            outcome = "ok"
            return reply
        except TaskError as error:
            outcome = error.outcome
            raise
        except Exception as error:
            outcome = "invalid" if isinstance(error, UserError) else "failed"
            raise
        finally:
            self._station.metrics.answered(outcome)

    async def _submit_and_wait(self, body: GenerationRequest) -> dict[str, Any]:
        if body.stream or body.response_format == "url":
            field = "stream" if body.stream else "response_format"
            raise FieldError(f"{field}: a handle gives whole pictures; use HTTP for it", field)
        station = self._station
        user = station.user_id(body.user or body.safety_identifier or _DEFAULT_USER)
        spec = replace(body.to_spec(), user=user)
        size_bytes = sum(len(upload.data) for upload in spec.uploads)
        check_at_most("image", size_bytes, int(station.config.limits.body_mb * 2**20), "bytes")
        task = await station.submit(new_task_id(), spec, time.monotonic())
        try:
            results = in_order([result async for result in task.results()])
        finally:
            station.cancel_if_unfinished(task)
        return {
            "images": [result.data for result in results],
            "amco": amco_object(task.summary(), results),
        }


def _validated(body_class: type[Body], fields: dict[str, Any]) -> Body:
    try:
        return body_class.model_validate(fields)
    except ValidationError as error:
        problem = ApiError.of_invalid_body(error)
        raise FieldError(problem.detail, problem.param) from None
