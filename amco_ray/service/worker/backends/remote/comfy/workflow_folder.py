"""The folder of saved workflows, whose files may come and go while the service runs."""

import os
from pathlib import Path
from typing import NamedTuple

from amco_ray.errors import UserError
from amco_ray.service.comfy.workflows.files import SUFFIXES, read_graph
from amco_ray.service.comfy.workflows.finder import find_workflow
from amco_ray.service.comfy.workflows.sidecar import Sidecar, read_sidecar
from amco_ray.service.comfy.workflows.workflow import Workflow
from amco_ray.service.worker.library.finding import FileKind, FileStamp, find_weights, stamp_of

_WORKFLOWS = FileKind(SUFFIXES)


class WorkflowFile(NamedTuple):
    """One file of the folder. It has either a workflow or a problem."""

    public_path: str
    stamp: FileStamp
    """It changes whenever the file or its sidecar does."""
    workflow: Workflow | None
    problem: str = ""


class WorkflowFolder:
    """The folder of saved workflows. Each is read again only if it or its sidecar changes."""

    def __init__(self, folder: Path | None) -> None:
        self._roots = [folder] if folder else []
        self._files: dict[str, WorkflowFile] = {}

    def scan(self) -> dict[str, WorkflowFile]:
        """All the folder's workflows, by their names as models."""
        files = {}
        for name, found in find_weights(self._roots, _WORKFLOWS).items():
            sidecar = found.path.with_suffix(".yaml")
            stamp = stamp_of(found.path) + stamp_of(sidecar)
            known = self._files.get(name)
            if known and known.stamp == stamp:
                files[name] = known
                continue
            try:
                files[name] = WorkflowFile(found.public_path, stamp, _read(found.path, sidecar))
            except UserError as error:
                files[name] = WorkflowFile(found.public_path, stamp, None, str(error))
        self._files = files
        return files


def _read(path: Path, sidecar_path: Path) -> Workflow:
    if not all(os.path.isfile(file) or not os.path.exists(file) for file in (path, sidecar_path)):
        raise UserError("it or its sidecar is not a regular file")  # reading a pipe never ends
    graph = read_graph(path)
    sidecar = read_sidecar(sidecar_path) if stamp_of(sidecar_path) else Sidecar()
    return find_workflow(graph, sidecar, sidecar_path.name)
