"""The editor's pages, settings, saved workflows and extensions, which one server supplies.

Nothing else is passed on. Custom nodes add routes that install and restart, some even by GET.
"""

import re
from urllib.parse import quote, unquote

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.http.comfy.passing_on import pass_on
from amco_ray.service.http.comfy.replies import NOT_A_PAGE
from amco_ray.service.server_client import ServerUnavailable
from amco_ray.service.station.comfy_front.front import ComfyFront
from amco_ray.service.station.comfy_front.servers import no_server_answers

_USER_DATA = re.compile(r"/(settings|userdata|v2/userdata|users)(/.*)?")
_LISTS = re.compile(
    r"/(extensions|i18n|node_replacements|global_subgraphs(/[^/]+)?|workflow_templates"
    r"|experiment/models/preview/.+|view_metadata/[^/]+)"
)
_PAGE_FILES = re.compile(
    r"/|/index\.html|/(assets|docs|extensions|fonts|templates|workflow_templates)/.+\.\w+"
    r"|/.+\.(m?js|css|map|wasm|woff2?|ttf|ico|svg)"
)
# A manager of custom nodes keeps its settings and its start-up scripts among a user's files.
_MANAGERS_FOLDER = re.compile(r"(^|[/\\])(comfyui-manager|__manager)[. ]*($|[/\\])", re.IGNORECASE)
_LONGEST_TARGET = 8000
_URL_CHARACTERS = "/%:@!$&'()*+,;=?~"


def editor_route(front: ComfyFront) -> Route:
    async def pass_to_editor(request: Request) -> Response:
        only_reads = request.method in ("GET", "HEAD")
        _check_is_passed_on(request, only_reads)
        target = _target_of(request)
        if only_reads:  # while the editor's server is down, another shows its pages
            servers = front.servers.answering()
        else:  # but nothing is saved on another
            servers = [front.servers.editor] if front.servers.editor else []
        problem = no_server_answers()
        for server in servers:
            try:
                reply = await pass_on(request, server, target)
            except ServerUnavailable as error:
                message = f"{server.name} has the editor's files, and {error}"
                problem = ComfyError("no_servers", message, status=503)
                continue
            if not _is_page(request.scope["path"]):
                reply.headers["Content-Security-Policy"] = NOT_A_PAGE
            return reply
        raise problem

    methods = ["GET", "POST", "PUT", "DELETE", "PATCH", "OPTIONS"]
    return Route("/{path:path}", pass_to_editor, methods=methods)


def _check_is_passed_on(request: Request, only_reads: bool) -> None:
    """Raise ComfyError, unless the request reads a page or a list, or is for a user's data."""
    path: str = request.scope["path"]
    if _USER_DATA.fullmatch(path) and request.method not in ("PATCH", "OPTIONS"):
        if any(map(_MANAGERS_FOLDER.search, _paths_in(request))):
            raise ComfyError("forbidden", "A manager's files are not passed on", status=403)
    elif not (only_reads and (_is_page(path) or _LISTS.fullmatch(path))):
        message = "This route is not passed on to the servers; use a server's own address"
        raise ComfyError("not_found", message, status=404)


def _is_page(path: str) -> bool:
    """Whether it is a file of the editor or of an extension, whose scripts may run."""
    # A server has its routes under /api too, where an upload could pass for a page.
    if _USER_DATA.fullmatch(path) or path.startswith(("/api/", "//")):
        return False
    return bool(_PAGE_FILES.fullmatch(path))


def _paths_in(request: Request) -> list[str]:
    """The paths in a request, also as a server reads them: it unescapes a name once more."""
    query = request.query_params
    texts = [request.scope["path"], *query.getlist("dir"), *query.getlist("path")]
    return [*texts, *map(unquote, texts)]


def _target_of(request: Request) -> bytes:
    """The path as it came, in which a saved workflow's folders are escaped, and the query."""
    scope = request.scope
    parts = (part for text in _paths_in(request) for part in re.split(r"[/\\]", text))
    if any(len(part) > 1 and not part.strip(". ") for part in parts) or "/./" in scope["path"]:
        raise ComfyError("invalid_request", "A path cannot lead out of its folder")
    target = scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")
    if len(target) > _LONGEST_TARGET:
        raise ComfyError("invalid_request", "The address is too long", status=414)
    return quote(target, safe=_URL_CHARACTERS).encode()
