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
from amco_ray.core.worker_state import WorkerState
from amco_ray.errors import UserError
from amco_ray.files.disk import make_folder
from amco_ray.files.task_log import write_log_part
from amco_ray.service.station.live_task import LiveTask

logger = logging.getLogger("ray.serve")
_FLUSH_S = 2.0
_ROWS_IN_A_FILE = 1000


class TaskLog:
    """Parquet files with a row for each task, to train on. With no folder, it keeps nothing.

    The newest file is rewritten whole at each flush, so a crash loses only the last seconds.
    """

    def __init__(self, folder: Path | None, station: str) -> None:
        self._folder = folder
        self._station = station
        self._rows: list[dict[str, Any]] = []
        self._rows_written = 0
        self._closing = asyncio.Event()
        if folder:
            make_folder(folder)
            self._flushing = asyncio.create_task(self._keep_flushing(folder))

    def begin_row(self, task: OpenTask, view: View, cluster: ClusterState) -> dict[str, Any]:
        """The part of a task's row that is known when it is planned."""
        if not self._folder:
            return {}
        able = [cluster.workers[worker] for worker in view.up]
        cost = able[0].cost
        loads_s = [worker.inventory.load_s(worker.cost, task.shape.model) for worker in able]
        cached_loads_s = [
            worker.inventory.cached_load_s(worker.cost, task.shape.model) for worker in able
        ]
        return {
            "id": task.id,
            "unix_s": time.time(),
            **task.policy_task._asdict(),
            **task.shape._asdict(),
            "loras": len(task.shape.loras),
            "user": task.user,
            "load_s": float(np.median(loads_s)),
            "lora_load_s": max(worker.cost.lora_load_s for worker in able),
            "loaded": max(len(worker.memory.models) for worker in able),
            "cached": max(len(worker.memory.cached) for worker in able),
            "cached_load_s": float(np.median(cached_loads_s)),
            "relative_cost": cost.price(task.shape).per_image_s / cost.per_image_s,
            "workers": list(map(_describe_worker, cluster.workers, view.backlog_s.tolist())),
        }

    def add_row(self, task: LiveTask, nodes: list[str]) -> None:
        """Complete and keep the row of a task that has ended.

        `nodes` names the workers in order.
        """
        if not self._folder:
            return
        planned = task.initial_summary
        ending = {
            "deadline_s": planned.deadline_s,
            "policy": planned.policy,
            "plan": [
                {"worker": nodes.index(shard.node), "images": shard.images}
                for shard in planned.plan
            ],
            "predicted_makespan_s": planned.predicted_makespan_s,
            "makespan_s": task.makespan_s,
            "outcome": task.outcome,
        }
        self._rows.append(task.log_row | ending)

    async def close(self) -> None:
        if self._folder:
            self._closing.set()
            await self._flushing

    async def _keep_flushing(self, folder: Path) -> None:
        closing = asyncio.ensure_future(self._closing.wait())
        while not closing.done() or len(self._rows) > self._rows_written:
            await asyncio.wait([closing], timeout=_FLUSH_S)
            if len(self._rows) > self._rows_written:
                await self._flush(folder)

    async def _flush(self, folder: Path) -> None:
        rows = list(self._rows)
        path = folder / f"{self._station}-{int(rows[0]['unix_s'] * 1e6)}.parquet"
        try:
            await asyncio.to_thread(write_log_part, path, rows)
        except UserError as error:  # a full disk must not stop the service
            logger.error("%s", error)
        self._rows_written = len(rows)
        if self._rows_written >= _ROWS_IN_A_FILE:  # the next rows begin a new file
            del self._rows[: self._rows_written]
            self._rows_written = 0


def _describe_worker(worker: WorkerState, backlog_s: float) -> dict[str, Any] | None:
    if not worker.report:
        return None
    return {
        "setup_s": worker.report.cost.setup_s,
        "per_image_s": worker.report.cost.per_image_s,
        "max_batch": worker.report.cost.max_batch,
        "latency_s": worker.link_cost.latency_s,
        "backlog_s": backlog_s,
    }
