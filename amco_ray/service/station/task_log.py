"""Writing a station's task log."""

import asyncio
import logging
import time
from pathlib import Path
from typing import Any

import numpy as np

from amco_ray.core.cluster_state import ClusterState
from amco_ray.core.open_task import OpenTask
from amco_ray.core.task import View
from amco_ray.errors import UserError
from amco_ray.files.disk import make_folder
from amco_ray.files.task_log import write_log_part
from amco_ray.service.station.live_task import LiveTask, Outcome

logger = logging.getLogger("ray.serve")
_FLUSH_S = 2.0
_PART_ROWS = 1000


class TaskLog:
    """The open part is rewritten whole at each flush, so a crash loses only the last seconds."""

    def __init__(self, folder: Path | None, station: str) -> None:
        self._folder, self._station = folder, station
        self._rows: list[dict[str, Any]] = []
        self._written = 0
        self._closing = asyncio.Event()
        if folder:
            make_folder(folder)
            self._task = asyncio.create_task(self._keep_flushing(folder))

    def describe(self, task: OpenTask, view: View, cluster: ClusterState) -> dict[str, Any]:
        """What is known of a task when it arrives."""
        if not self._folder:
            return {}
        workers = [
            line.report
            and {
                "setup_s": line.report.cost.setup_s,
                "per_image_s": line.report.cost.per_image_s,
                "max_batch": line.report.cost.max_batch,
                "latency_s": line.link_cost.latency_s,
                "backlog_s": backlog_s,
            }
            for line, backlog_s in zip(cluster.workers, view.backlog_s.tolist(), strict=True)
        ]
        able, model = [cluster.workers[j] for j in view.up], task.shape.model
        cost = able[0].cost
        return {
            "id": task.id,
            "unix_s": time.time(),
            **task.asked._asdict(),
            **task.shape._asdict(),
            "loras": len(task.shape.loras),
            "user": task.user,
            "load_s": float(np.median([line.inventory.load_s(line.cost, model) for line in able])),
            "lora_load_s": max(line.cost.lora_load_s for line in able),
            "loaded": max(len(line.memory.models) for line in able),
            "relative_cost": cost.price(task.shape).per_image_s / cost.per_image_s,
            "workers": workers,
        }

    def add(self, live: LiveTask, outcome: Outcome) -> None:
        if self._folder:
            ending = {
                "policy": live.policy,
                "plan": [{"worker": s.worker, "images": s.images} for s in live.plan.shards],
                "predicted_makespan_s": live.plan.makespan_s,
                "makespan_s": live.makespan_s,
                "outcome": outcome,
            }
            self._rows.append(live.log_row | ending)

    async def close(self) -> None:
        if self._folder:
            self._closing.set()
            await self._task

    async def _keep_flushing(self, folder: Path) -> None:
        closing = asyncio.ensure_future(self._closing.wait())
        while not closing.done() or len(self._rows) > self._written:
            await asyncio.wait([closing], timeout=_FLUSH_S)
            if len(rows := list(self._rows)) == self._written:
                continue
            path = folder / f"{self._station}-{int(rows[0]['unix_s'] * 1e6)}.parquet"
            try:
                await asyncio.to_thread(write_log_part, path, rows)
            except UserError as error:  # a full disk must not stop the service
                logger.error("%s", error)
            self._written = len(rows)
            if self._written >= _PART_ROWS:
                del self._rows[: self._written]
                self._written = 0
