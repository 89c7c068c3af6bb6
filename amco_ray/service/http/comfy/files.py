"""The routes that take uploads and show files."""

import asyncio
import contextlib
import mimetypes
from collections.abc import AsyncIterator
from pathlib import Path
from urllib.parse import quote, urlencode

from starlette.datastructures import FormData, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from amco_ray.errors import UserError
from amco_ray.service.comfy.front import pictures
from amco_ray.service.comfy.front.file_names import FileRef
from amco_ray.service.comfy.front.plain_json import read_json
from amco_ray.service.http.comfy.passing_on import pass_on
from amco_ray.service.http.comfy.replies import NOT_A_PAGE, json_reply
from amco_ray.service.http.comfy.stored_file import (
    StoredFileResponse,
    no_such_file,
    not_found_if_expired,
)
from amco_ray.service.server_client import BadServerReply, ServerUnavailable
from amco_ray.service.station.comfy_front.front import ComfyFront
from amco_ray.service.station.comfy_front.front_server import FrontServer
from amco_ray.service.station.picture_threads import on_picture_thread

_PIECE_BYTES = 2**20
_MAX_FIELDS = 16
_MAX_FIELD_BYTES = 2**14
# Where the editor asks for the Video Helper Suite's files. They come as they are, unconverted.
_VIDEO_HELPER_PATHS = ("/viewvideo", "/vhs/viewvideo", "/vhs/viewaudio")
_SHOWN_TYPES = ("image/", "video/", "audio/")
# Python's own table lacks some of these, and a machine's may differ.
_MEDIA_TYPES = {
    ".webp": "image/webp",
    ".avif": "image/avif",
    ".webm": "video/webm",
    ".mkv": "video/x-matroska",
    ".flac": "audio/flac",
    ".opus": "audio/ogg",
    ".txt": "text/plain; charset=utf-8",
}


class _SpoolingParser(MultiPartParser):
    """A form parser that keeps a large upload in a temporary file, and not in memory."""

    spool_max_size = _PIECE_BYTES


def file_routes(front: ComfyFront) -> list[Route]:
    limits = front.station.config.limits

    def path_of(ref: FileRef) -> Path | None:
        result = front.index.result_files.get(ref)
        if not result and ref.is_3d:
            result = front.index.result_files.get(ref._replace(folder="output"))
        if result:
            return result.path
        return front.uploads.path_of(digest) if (digest := front.uploads.find(ref)) else None

    async def server_with(ref: FileRef) -> FrontServer | None:
        """A server that has this file in its input folder, which the editor's menus list.

        A server's outputs are never shown, since they belong to its other users.
        """
        if ref.folder != "input":
            return None
        for server in front.servers.answering():
            with contextlib.suppress(ServerUnavailable, BadServerReply):
                if await server.files.size_of(ref) is not None:
                    return server
        return None

    async def store(form: FormData, upload: UploadFile, pieces: AsyncIterator[bytes]) -> Response:
        ref = FileRef.checked(form.get("type") or "input", form.get("subfolder"), upload.filename)
        overwrite = form.get("overwrite") in ("true", "1")
        on_servers = set() if overwrite else front.servers.input_files()

        def is_taken(candidate: FileRef) -> bool:
            """An upload may hide neither a result nor, unless it has already, a server's file."""
            if candidate in front.index.result_files:
                return True
            is_on_a_server = candidate.folder == "input" and candidate.path in on_servers
            return is_on_a_server and not front.uploads.find(candidate)

        ref = await front.uploads.add(ref, pieces, overwrite, is_taken)
        return json_reply({"name": ref.filename, "subfolder": ref.subfolder, "type": ref.folder})

    async def upload_image(request: Request) -> Response:
        async with _form_of(request) as (form, upload):
            return await store(form, upload, _pieces_of(upload))

    async def upload_mask(request: Request) -> Response:
        async with _form_of(request) as (form, mask):
            original = await read_original(_original_ref(form))
            with not_found_if_expired():
                png = await on_picture_thread(
                    limits.input_pixels,
                    pictures.with_alpha_of,
                    original,
                    mask.file,
                    limits.input_pixels,
                )
            return await store(form, mask, _whole(png))

    async def read_original(ref: FileRef) -> Path | bytes:
        if path := path_of(ref):
            return path
        if server := await server_with(ref):
            with contextlib.suppress(ServerUnavailable, BadServerReply):
                return await server.files.get(f"view?{urlencode(ref.as_json())}")
        raise no_such_file()

    async def view(request: Request) -> Response:
        query = request.query_params
        if "filename" not in query:
            raise no_such_file()
        ref = FileRef.checked(
            query.get("type") or "output", query.get("subfolder"), query["filename"]
        )
        preview = query.get("preview")
        channel = query.get("channel", "rgba")
        is_changed = preview is not None or channel in ("rgb", "a")
        path = path_of(ref)
        with not_found_if_expired():
            if is_changed and _media_type(ref).startswith("image/"):
                original = await read_original(ref)
                data, media_type = await on_picture_thread(
                    limits.input_pixels,
                    pictures.as_viewed,
                    original,
                    preview,
                    channel,
                    limits.input_pixels,
                )
                return _as_file(Response(data), ref, media_type)
            if path:
                reply = StoredFileResponse(path, stat_result=await asyncio.to_thread(path.stat))
                is_known = request.headers.get("if-none-match") == reply.headers["etag"]
                return _as_file(Response(status_code=304) if is_known else reply, ref)
        if server := await server_with(ref):
            with contextlib.suppress(ServerUnavailable):
                target = f"/view?{urlencode(ref.as_json())}".encode()
                return _as_file(await pass_on(request, server, target), ref)
        raise no_such_file()

    return [
        Route("/upload/image", upload_image, methods=["POST"]),
        Route("/upload/mask", upload_mask, methods=["POST"]),
        Route("/view", view),
        *(Route(path, view) for path in _VIDEO_HELPER_PATHS),
    ]


@contextlib.asynccontextmanager
async def _form_of(request: Request) -> AsyncIterator[tuple[FormData, UploadFile]]:
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        raise UserError("an upload must be a multipart form, with its file as image")
    parser = _SpoolingParser(
        request.headers,
        request.stream(),
        max_files=2,
        max_fields=_MAX_FIELDS,
        max_part_size=_MAX_FIELD_BYTES,
    )
    try:
        form = await parser.parse()
    except MultiPartException as error:
        raise UserError(f"the form cannot be read: {error.message}") from None
    try:
        if not isinstance(upload := form.get("image"), UploadFile):
            raise UserError("an upload must have its file as image")
        yield form, upload
    finally:
        await form.close()


async def _pieces_of(upload: UploadFile) -> AsyncIterator[bytes]:
    while piece := await upload.read(_PIECE_BYTES):
        yield piece


async def _whole(data: bytes) -> AsyncIterator[bytes]:
    yield data


def _original_ref(form: FormData) -> FileRef:
    with contextlib.suppress(ValueError):
        if isinstance(named := read_json(str(form.get("original_ref"))), dict):
            return FileRef.checked(
                named.get("type") or "output", named.get("subfolder"), named.get("filename")
            )
    raise UserError("original_ref must name a file, by its filename, subfolder and type, as JSON")


def _media_type(ref: FileRef) -> str:
    """The type to serve a file as.

    Only types that a browser shows without running them are given. An SVG is made harmless by
    NOT_A_PAGE.
    """
    if known := _MEDIA_TYPES.get(ref.ending.lower()):
        return known
    guessed = mimetypes.types_map.get(ref.ending.lower(), "")
    return guessed if guessed.startswith(_SHOWN_TYPES) else "application/octet-stream"


def _as_file(reply: Response, ref: FileRef, media_type: str | None = None) -> Response:
    media_type = media_type or _media_type(ref)
    is_shown = media_type != "application/octet-stream" and "xml" not in media_type
    name = quote(ref.filename, safe="")
    reply.headers["Content-Type"] = media_type
    reply.headers["Content-Disposition"] = (
        f"{'inline' if is_shown else 'attachment'}; filename=\"{name}\"; filename*=UTF-8''{name}"
    )
    reply.headers["Content-Security-Policy"] = NOT_A_PAGE
    reply.headers["Cache-Control"] = "private, no-cache"
    return reply
