"""The routes that say what the servers have, all together: nodes, models and devices."""

import asyncio
import contextlib
from typing import Any
from urllib.parse import quote

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from amco_ray.service.comfy.front.definitions import NodeDefinitions
from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.comfy.front.file_names import FOLDERS, FileRef
from amco_ray.service.comfy.front.plain_json import write_json
from amco_ray.service.comfy.front.united_classes import united_class, united_object_info
from amco_ray.service.comfy.graph import comparable_name
from amco_ray.service.http.comfy.replies import JSON, json_reply
from amco_ray.service.server_client import BadServerReply, ServerUnavailable
from amco_ray.service.station.comfy_front.front import ComfyFront
from amco_ray.service.station.comfy_front.front_server import FrontServer
from amco_ray.service.station.comfy_front.servers import no_server_answers

_PATIENCE_S = 5.0  # a server that is slower is left out


def features(front: ComfyFront) -> dict[str, Any]:
    upload_bytes = int(front.station.config.limits.body_mb * 2**20)
    flags = {"supports_preview_metadata": True, "max_upload_size": upload_bytes}
    editor = front.servers.editor
    if editor and editor.definitions and editor.definitions.replacements:
        flags["node_replacements"] = True
    return flags


def list_routes(front: ComfyFront) -> list[Route]:
    servers = front.servers
    encoded: tuple[object, bytes] = (None, b"")  # the last /object_info, and what it was made of

    async def sources() -> tuple[list[NodeDefinitions], list[FileRef]]:
        await servers.refresh()
        if not servers.definitions:
            raise no_server_answers()
        return servers.definitions, front.uploads.names_in("input")

    async def object_info(request: Request) -> Response:
        nonlocal encoded
        if (made_of := await sources()) != encoded[0]:
            data = await asyncio.to_thread(lambda: write_json(united_object_info(*made_of)))
            encoded = made_of, data
        return Response(encoded[1], media_type=JSON)

    async def one_class(request: Request) -> Response:
        class_type = request.path_params["class_type"]
        found = united_class(class_type, *await sources())
        return json_reply({class_type: found} if found else {})

    async def ask_all(path: str) -> dict[str, Any]:
        async def ask(server: FrontServer) -> Any:
            with contextlib.suppress(ServerUnavailable, BadServerReply):
                return await server.files.get_json(path, _PATIENCE_S)

        asked = servers.answering()
        answers = zip(asked, await asyncio.gather(*map(ask, asked)), strict=True)
        return {server.name: answer for server, answer in answers if answer is not None}

    async def united_names(request: Request) -> Response:
        """The lists of embeddings and models. The oldest servers have only the first."""
        folder = request.path_params.get("folder")
        path = quote(request.scope["path"][1:])
        is_plain = not folder or folder.strip(".")
        lists = list((await ask_all(path)).values()) if is_plain else []
        if folder and not lists:
            raise ComfyError("not_found", "No server has such a folder of models", status=404)
        entries: dict[str, Any] = {}
        all_entries = [entry for names in lists if isinstance(names, list) for entry in names]
        for entry in all_entries:
            name = entry.get("name") if isinstance(entry, dict) else entry
            entries.setdefault(comparable_name(str(name)), entry)
        return json_reply(list(entries.values()))

    async def system_stats(request: Request) -> Response:
        system: dict[str, Any] | None = None
        devices = []
        for name, stats in (await ask_all("system_stats")).items():
            match stats:
                case {"system": dict(its_system), "devices": list(its_devices)}:
                    system = system or its_system
                    devices += [
                        device | {"name": f"{name}: {device.get('name')}"}
                        for device in its_devices
                        if isinstance(device, dict)
                    ]
        if system is None:
            raise no_server_answers()
        system["argv"] = []  # it may hold keys, and would have the editor offer a manager
        return json_reply({"system": system, "devices": devices})

    async def get_features(request: Request) -> Response:
        return json_reply(features(front))

    async def list_files(request: Request) -> Response:
        """List a folder's files, newest first, for the editor's lists of inputs and outputs."""
        folder = request.path_params["folder"]
        if folder not in FOLDERS:
            return json_reply({"error": "Invalid directory type"}, 400)
        refs = [*front.uploads.names_in(folder), *front.index.result_files]
        paths = [ref.path for ref in reversed(refs) if ref.folder == folder]
        if folder == "input":
            paths += sorted(servers.input_files().difference(paths))
        return json_reply([f"{path} [{folder}]" for path in paths])

    async def free(request: Request) -> Response:
        """Unload nothing, since other callers may be about to use those models."""
        return Response()

    return [
        Route("/object_info", object_info),
        Route("/object_info/{class_type:path}", one_class),
        Route("/embeddings", united_names),
        Route("/models", united_names),
        Route("/models/{folder}", united_names),
        Route("/experiment/models", united_names),
        Route("/experiment/models/{folder}", united_names),
        Route("/system_stats", system_stats),
        Route("/features", get_features),
        Route("/internal/files/{folder}", list_files),
        Route("/free", free, methods=["POST"]),
    ]
