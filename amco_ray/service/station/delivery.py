"""Seeing a brief through a station, from its limits to its finished pictures."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from amco_ray.pictures.chunks import with_text
from amco_ray.pictures.picture import Size
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.live_task import DrawnCrop
from amco_ray.service.station.parameters import parameters_text
from amco_ray.service.station.preparation import PreparedRequest, crops_of, prepare
from amco_ray.service.station.station import Station

T = TypeVar("T")
# Two threads bound how many large pictures are decoded at once.
_PICTURE_THREADS = ThreadPoolExecutor(2, "pictures")


async def in_thread(function: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.wrap_future(_PICTURE_THREADS.submit(function, *arguments))


class Finished(NamedTuple):
    position: int
    data: bytes
    size: Size
    origin: dict[str, Any]
    """Its entry in the reply's `amco.images`."""
    warnings: list[str]


async def prepared_for(station: Station, spec: ImageSpec) -> PreparedRequest:
    """Raises UserError or TaskError."""
    spec = spec.with_tags_read()
    loras = [lora.name for lora in spec.loras[: station.config.limits.loras]]
    arguments = (spec, station.config, await station.look_up(spec.model, loras))
    return await in_thread(prepare, *arguments) if spec.images else prepare(*arguments)


def described(task: dict[str, Any], pictures: Iterable[Finished]) -> dict[str, Any]:
    """A reply's `amco` object, for some of its task's pictures."""
    pictures = list(pictures)
    warnings = [*task["warnings"], *(w for each in pictures for w in each.warnings)]
    origins = [each.origin for each in pictures]
    return task | {"images": origins, "warnings": list(dict.fromkeys(warnings))}


class Delivery:
    def __init__(
        self,
        station: Station,
        task_id: str,
        prepared: PreparedRequest,
        done: Collection[int] | None = None,
    ) -> None:
        """Sends out all but the pictures in `done`, or raises TaskError."""
        again, done = done is not None, done or ()
        self._station, self._prepared, spec = station, prepared, prepared.spec
        owners = [index for index, edit in enumerate(prepared.edits) for _ in crops_of(edit)]
        order = prepared.order.part([i for i, owner in enumerate(owners) if owner not in done])
        self._owners = [owner for owner in owners if owner not in done]
        self.live = station.submit(task_id, order, spec.deadline_s, spec.user, again)

    @classmethod
    async def start(cls, station: Station, task_id: str, spec: ImageSpec) -> "Delivery":
        """Raises UserError or TaskError. Call `close` however it ends."""
        if spec.count <= station.config.limits.images:  # more is a mistake, not overload
            station.check_room(spec.count)
        return cls(station, task_id, await prepared_for(station, spec))

    def close(self) -> None:
        self._station.end(self.live, "cancelled")

    async def pictures(self) -> AsyncIterator[Finished]:
        """Each as soon as its last crop is back, in any order."""
        edits = self._prepared.edits
        waiting: dict[int, list[DrawnCrop]] = defaultdict(list)
        async for made in self.live.images():
            index = self._owners[made.position]
            waiting[index].append(made)
            if len(waiting[index]) == len(crops_of(edits[index])):
                yield await self._finish(index, sorted(waiting.pop(index)))

    async def _finish(self, index: int, crops: list[DrawnCrop]) -> Finished:
        prepared, drawn = self._prepared, [crop.image.data for crop in crops]
        data, lost = (
            (drawn[0], ())
            if prepared.ready_made
            else await in_thread(prepared.finish, index, drawn)
        )
        edit, seed = prepared.edits[index], self.live.order.seeds[crops[0].position]
        wanted = self._station.config.png_parameters and prepared.spec.output_format == "png"
        if wanted and not edit.sources:  # an edited picture keeps its own
            data = with_text(data, "parameters", parameters_text(prepared.order, seed, edit.size))
        origin = {
            "index": index,
            "node": crops[0].node,
            "seed": seed,
            "flagged": any(crop.image.flagged for crop in crops),
            "crops": len(crops),
            "helpers": sorted({name for crop in crops for name in crop.helpers}),
        }
        of_workers = (warning for crop in crops for warning in crop.image.warnings)
        return Finished(index, data, edit.size, origin, [*of_workers, *edit.warnings, *lost])

    def summary(self) -> dict[str, Any]:
        """A reply's `amco` object, but for what the pictures add."""
        live, order = self.live, self.live.order
        shards = self._station.shards_of(live.plan)
        return {
            "id": live.task.id,
            "model": order.model,
            "policy": live.policy,
            "plan": [{"node": node, "images": count} for node, count in shards.items()],
            "predicted_makespan_s": live.plan.makespan_s,
            "makespan_s": live.makespan_s or live.age_s,
            "deadline_s": live.task.asked.deadline_s,
            "rendered_size": f"{order.width}x{order.height}",
            "emulated": any(link.profile and link.profile.emulated for link in self._station.links),
            "warnings": self._prepared.warnings,
        }
