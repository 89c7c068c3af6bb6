"""A server that answers as ComfyUI does, in one of three versions, and can be made to fail.

    with ComfyStandIn("2026", per_step_s=0.05).start() as server:
        server.installed.install(graphs.flux1())

It follows what ComfyUI's server.py, execution.py and main.py do in March 2024, in 0.3.64 and in
2026. Each picture is of one colour, which follows from its first sampler's seed.
"""

import asyncio
import contextlib
import itertools
import json
import socket
import threading
import uuid
from pathlib import PurePath

from aiohttp import web

from tests.service.comfy import graphs
from tests.service.comfy.stand_in_executor import Executor, Prompt
from tests.service.comfy.stand_in_nodes import Installation

VERSIONS = ("2024", "0.3.64", "2026")
_REPORTED_VERSIONS = {"0.3.64": "0.3.64", "2026": "0.22.0"}
_FORM_LIMIT = 100 * 2**20


class ComfyStandIn:
    """One ComfyUI on loopback. A test may change its public attributes while it runs.

    It has its port from the start, and refuses connections until `start`.
    """

    def __init__(
        self,
        version="2026",
        *,
        checkpoints=("sd15.safetensors",),
        loras=(),
        vaes=(),
        embeddings=(),
        separator="/",
        sends_pictures=True,
        previews=False,
        cache=None,
        authorization=None,
        per_step_s=0.0,
        load_s=0.0,
        to_device_s=0.0,
        png=None,
        port=0,
        tls=None,
    ):
        assert version in VERSIONS
        self.version = version
        self.is_old = version == "2024"
        self.reported_version = _REPORTED_VERSIONS.get(version)
        models = {"checkpoints": checkpoints, "loras": loras, "vae": vaes, "embeddings": embeddings}
        self.installed = Installation(self.is_old, separator, models)
        if not sends_pictures:
            del self.installed.classes["SaveImageWebsocket"]
        self.previews = previews
        """Whether each step is followed by a JPEG frame."""
        self.cache = cache or ("all" if version == "2026" else "last")
        """Which prompts' nodes it keeps: "all", "last" or "none"."""
        self.authorization = authorization
        """The whole header that a proxy before it asks for."""
        self.per_step_s = per_step_s
        self.load_s = load_s
        """For each file of weights that a node reads."""
        self.to_device_s = to_device_s
        """Before the first step, if the last sampler had other weights."""
        self.node_s = {}
        """Any further time that a node takes, by its class."""
        self.png = png
        """If set, every picture is these bytes."""
        self.video = b"a video"
        """What SaveVideo writes."""
        self.pages = {}
        """The text of its answer to each other path, by any method."""

        self.before_node = lambda prompt, node_id: None
        """It may raise NodeError or Blocked."""
        self.pause_if = lambda prompt, node_id, step: False
        """Asked as a node starts, with step 0, and after each step, until it says no."""
        self.answer_instead = lambda request: None
        """It may return an aiohttp response, as a proxy might."""
        self.change_answer = lambda request, response: response
        """For a request that has been carried out."""
        self.change_message = lambda message: [message]
        """What is sent in place of one dict or binary frame."""

        self.paused = None
        """The prompt that is paused now."""
        self.prompts = []
        """All that it has accepted, in order."""
        self.sampler_runs = []
        self.loads = []
        self.calls = []
        """The method and the path of each request."""
        self.history = {}

        self._socket = _bound(port)
        self.port = self._socket.getsockname()[1]
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self._tls = tls
        self._thawed = threading.Event()
        self._thread = None

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stop()
        self._socket.close()

    def start(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._call(self._start())
        return self

    def stop(self):
        """As if killed. Its queue, history and cache are lost."""
        if not self._thread:
            return
        self._thawed.set()
        self._call(self._stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self._thread = None

    def restart(self):
        self.stop()
        self.start()

    @contextlib.contextmanager
    def frozen(self):
        """As if its process were stopped: connections are made, and nothing is answered."""
        is_frozen = threading.Event()

        def freeze():
            is_frozen.set()
            self._thawed.wait()

        self._thawed.clear()
        self._loop.call_soon_threadsafe(freeze)
        is_frozen.wait()
        try:
            yield
        finally:
            self._thawed.set()

    def hang(self):
        """As if the thread that runs its prompts had died. It goes on answering."""
        self._loop.call_soon_threadsafe(self._tasks[0].cancel)

    def drop_websockets(self):
        """A hook may call this too, on the server's own thread."""

        def drop():
            for _, transport in list(self._websockets.values()):
                transport.abort()

        if threading.current_thread() is self._thread:
            drop()
        else:
            self._loop.call_soon_threadsafe(drop)

    def queue_other(self, graph=None, is_held=True, client_id="someone else"):
        """Another person's prompt. It goes on running until its `is_held` is cleared."""
        graph = graph or graphs.changed(graphs.classic(), "sampler", seed=len(self.prompts))
        self.installed.install(graph)
        outputs, _ = self.installed.check(graph)
        extra_data = {"client_id": client_id} if client_id else {}

        async def queue():
            prompt = Prompt(next(self._numbers), str(uuid.uuid4()), graph, extra_data, outputs)
            prompt.is_held = is_held
            self._queue(prompt)
            return prompt

        return self._call(queue())

    def prompts_saying(self, text):
        return [prompt for prompt in self.prompts if prompt.says(text)]

    def seeds_drawn(self, text):
        """Of the sampler runs for this text that reached their last step."""
        runs = [run for run in self.sampler_runs if run.text == text]
        return [run.seed for run in runs if run.steps_done == run.steps]

    def in_state(self, *states):
        return [prompt for prompt in self.prompts if prompt.state in states]

    # Its process.

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    async def _start(self):
        self.installed.files["temp"].clear()
        self._numbers = itertools.count()
        self._websockets = {}
        self._messages = asyncio.Queue()
        self._has_work = asyncio.Event()
        self._executor = Executor(self, self._send)
        self._runner = web.AppRunner(self._app(), access_log=None, shutdown_timeout=0.01)
        await self._runner.setup()
        self._listener = await self._loop.create_server(
            self._runner.server, sock=self._socket, ssl=self._tls
        )
        self._tasks = [asyncio.create_task(self._work()), asyncio.create_task(self._publish())]

    async def _stop(self):
        self._loop.remove_reader(self._socket)
        for task in self._tasks:
            task.cancel()
        for _ in range(3):  # for connections that were just accepted to get their transports
            await asyncio.sleep(0)
        self._listener.close()
        self._socket = _bound(self.port)
        for connection in self._runner.server.connections:
            if connection.transport:
                connection.transport.abort()
        await self._runner.cleanup()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        for prompt in self.in_state("pending", "running"):
            prompt.state = "killed"
        self.history.clear()

    async def _work(self):
        while True:
            if not (pending := self.in_state("pending")):
                self._has_work.clear()
                await self._has_work.wait()
                continue
            prompt = min(pending, key=lambda prompt: (prompt.number, prompt.id))
            prompt.state = "running"
            self._send(self._status())
            state = await self._executor.run(prompt)
            status = {
                "status_str": "success" if state == "success" else "error",
                "completed": state == "success",
                "messages": prompt.messages,
            }
            entry = {"prompt": prompt.row(), "outputs": prompt.results, "status": status}
            self.history[prompt.id] = entry
            prompt.state = state
            self._send(self._status())
            if client_id := prompt.extra_data.get("client_id"):
                data = {"node": None, "prompt_id": prompt.id}
                self._send({"type": "executing", "data": data}, client_id)

    def _queue(self, prompt):
        self.prompts.append(prompt)
        self._send(self._status())
        self._has_work.set()

    def _status(self, **more):
        info = {"queue_remaining": len(self.in_state("pending", "running"))}
        return {"type": "status", "data": {"status": {"exec_info": info}, **more}}

    def _send(self, message, client_id=None):
        for changed in self.change_message(message):
            self._messages.put_nowait((changed, client_id))

    async def _publish(self):
        while True:
            message, client_id = await self._messages.get()
            for listener_id, (websocket, _) in list(self._websockets.items()):
                if client_id not in (None, listener_id):
                    continue
                with contextlib.suppress(ConnectionError):
                    if isinstance(message, bytes):
                        await websocket.send_bytes(message)
                    else:
                        is_text = isinstance(message, str)
                        await websocket.send_str(message if is_text else json.dumps(message))

    # Its routes.

    def _app(self):
        @web.middleware
        async def proxy(request, handler):
            self.calls.append((request.method, request.path))
            if self.authorization not in (None, request.headers.get("Authorization")):
                return web.Response(status=401)
            if (response := self.answer_instead(request)) is not None:
                return response
            return self.change_answer(request, await handler(request))

        app = web.Application(middlewares=[proxy], client_max_size=_FORM_LIMIT)
        for prefix in [""] if self.is_old else ["", "/api"]:
            app.add_routes(
                [
                    web.get(f"{prefix}/ws", self._websocket),
                    web.get(f"{prefix}/system_stats", self._system_stats),
                    web.get(f"{prefix}/embeddings", self._embeddings),
                    web.get(f"{prefix}/object_info", self._object_info),
                    web.get(f"{prefix}/object_info/{{name}}", self._object_info),
                    web.post(f"{prefix}/prompt", self._post_prompt),
                    web.get(f"{prefix}/queue", self._get_queue),
                    web.post(f"{prefix}/queue", self._post_queue),
                    web.post(f"{prefix}/interrupt", self._interrupt),
                    web.get(f"{prefix}/history", self._get_history),
                    web.get(f"{prefix}/history/{{id}}", self._get_history),
                    web.post(f"{prefix}/history", self._post_history),
                    web.post(f"{prefix}/upload/image", self._upload),
                    web.get(f"{prefix}/view", self._view),
                ]
            )
        app.router.add_route("*", "/{path:.*}", self._page)
        return app

    async def _page(self, request):
        if request.path not in self.pages:
            return web.Response(status=404)
        return web.Response(text=self.pages[request.path], content_type="text/html")

    async def _websocket(self, request):
        websocket = web.WebSocketResponse()
        await websocket.prepare(request)
        client_id = request.query.get("clientId") or uuid.uuid4().hex
        self._websockets[client_id] = websocket, request.transport
        try:
            await websocket.send_json(self._status(sid=client_id))
            async for _ in websocket:
                pass
        finally:
            self._websockets.pop(client_id, None)
        return websocket

    async def _system_stats(self, request):
        system = {"os": "posix", "embedded_python": False}
        if self.reported_version:
            system["comfyui_version"] = self.reported_version
        device = {"name": "cpu", "type": "cpu", "vram_total": 2**33, "vram_free": 2**32}
        return web.json_response({"system": system, "devices": [device]})

    async def _embeddings(self, request):
        paths = self.installed.listed("embeddings")
        return web.json_response([path.rpartition(".")[0] for path in paths])

    async def _object_info(self, request):
        asked = request.match_info.get("name")
        names = [name for name in self.installed.classes if asked in (None, name)]
        return web.json_response({name: self.installed.describe(name) for name in names})

    async def _post_prompt(self, request):
        body = await request.json()
        graph = body["prompt"]
        number = float(body["number"]) if "number" in body else next(self._numbers)
        if body.get("front") and "number" not in body:
            number = -number
        prompt_id = (not self.is_old and body.get("prompt_id")) or str(uuid.uuid4())
        if self.version == "2026" and not _is_lower_case_uuid(prompt_id):
            return _refusal("invalid_prompt_id", "prompt_id must be a valid UUID")
        for node in graph.values():
            if node["class_type"] in self.installed.classes:
                continue
            if self.is_old:
                return web.Response(status=500, text="500 Internal Server Error")
            message = f"Cannot execute because node {node['class_type']} does not exist."
            return _refusal("invalid_prompt", message)
        outputs, node_errors = self.installed.check(graph)
        if not outputs:
            kind = "prompt_outputs_failed_validation" if node_errors else "prompt_no_outputs"
            return _refusal(kind, "Prompt outputs failed validation", node_errors)
        extra_data = body.get("extra_data", {})
        if "client_id" in body:
            extra_data["client_id"] = body["client_id"]
        self._queue(Prompt(number, prompt_id, graph, extra_data, outputs))
        answer = {"prompt_id": prompt_id, "number": number, "node_errors": node_errors}
        return web.json_response(answer)

    async def _get_queue(self, request):
        return web.json_response(
            {
                f"queue_{state}": [prompt.row() for prompt in self.in_state(state)]
                for state in ("running", "pending")
            }
        )

    async def _post_queue(self, request):
        body = await request.json()
        pending = self.in_state("pending")
        deleted = [prompt for prompt in pending if body.get("clear") or prompt.id in body["delete"]]
        for prompt in deleted:
            prompt.state = "deleted"
        if deleted:
            self._send(self._status())
        return web.Response()

    async def _interrupt(self, request):
        """A prompt's id is honoured from 0.3.64 on, unless `reported_version` is an earlier one."""
        body = await request.json() if request.can_read_body else {}
        version = tuple(map(int, (self.reported_version or "0").split(".")))
        named = body.get("prompt_id") if version >= (0, 3, 64) else None
        if not named or named in [prompt.id for prompt in self.in_state("running")]:
            self._executor.is_interrupted = True
        return web.Response()

    async def _get_history(self, request):
        asked = request.match_info.get("id")
        ids = [prompt_id for prompt_id in self.history if asked in (None, prompt_id)]
        ids = ids[-int(request.query.get("max_items", 0)) :]
        return web.json_response({prompt_id: self.history[prompt_id] for prompt_id in ids})

    async def _post_history(self, request):
        body = await request.json()
        for prompt_id in list(self.history) if body.get("clear") else body["delete"]:
            self.history.pop(prompt_id, None)
        return web.Response()

    async def _upload(self, request):
        form = await request.post()
        folder = form.get("type", "input")
        files, data = self.installed.files[folder], form["image"].file.read()
        asked = PurePath(form["image"].filename)
        subfolder = form.get("subfolder", "")
        within = f"{subfolder}/" if subfolder else ""
        name = within + asked.name
        for copy in itertools.count(1):
            is_free = name not in files or (files[name] == data and not self.is_old)
            if is_free or form.get("overwrite") in ("true", "1"):
                break
            name = f"{within}{asked.stem} ({copy}){asked.suffix}"
        files[name] = data
        return web.json_response(
            {"name": PurePath(name).name, "subfolder": subfolder, "type": folder}
        )

    async def _view(self, request):
        files = self.installed.files[request.query.get("type", "output")]
        path = PurePath(request.query.get("subfolder", ""), request.query["filename"])
        if (data := files.get(str(path))) is None:
            return web.Response(status=404)
        return web.Response(body=data, content_type="image/png")


def _bound(port):
    bound = socket.socket()
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    bound.bind(("127.0.0.1", port))
    return bound


def _is_lower_case_uuid(text):
    try:
        return str(uuid.UUID(text)) == text
    except (ValueError, AttributeError):
        return False


def _refusal(kind, message, node_errors=None):
    error = {"type": kind, "message": message, "details": "", "extra_info": {}}
    return web.json_response({"error": error, "node_errors": node_errors or {}}, status=400)
