"""The console's pages and scripts."""

from typing import Any

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from amco_ray.assets import CONSOLE

# A browser must ask whether its copy is current. Otherwise it could run old scripts beside new
# ones after an upgrade.
_ASK_BEFORE_REUSE = {"Cache-Control": "no-cache"}


class _ConsoleFiles(StaticFiles):
    """The console's folder, whose files a browser checks before each use."""

    def file_response(self, *positional: Any, **named: Any) -> Response:
        response = super().file_response(*positional, **named)
        response.headers.update(_ASK_BEFORE_REUSE)
        return response


def add_console(app: FastAPI) -> None:
    app.mount("/console", _ConsoleFiles(directory=CONSOLE))

    @app.get("/", include_in_schema=False)
    async def console() -> FileResponse:
        return FileResponse(CONSOLE / "index.html", headers=_ASK_BEFORE_REUSE)

    @app.get("/docs", include_in_schema=False)
    async def docs() -> FileResponse:
        return FileResponse(CONSOLE / "docs.html", headers=_ASK_BEFORE_REUSE)
