"""One script of ComfyUI calls, whose record can be compared between two servers."""

import json
import re

from PIL import Image

from tests.builders import noise, opened, saved
from tests.comfyui import workflows
from tests.service.comfy import graphs
from tests.service.comfy.front.fronting import heard
from tests.service.comfy.graphs import changed, link, node

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_RESULTS_NAME = re.compile(r"(test|ComfyUI_temp|film)_[\w-]+(?=\.(png|webp))")
# All that ComfyUI has added to these replies since March 2024. We have it, and that server has not.
LATER_FIELDS = ("timestamp", "create_time", "display_node", "meta", "python_module", "input_order")
LATER_MESSAGES = ("execution_success", "progress_state")


def drawing(**sampler):
    """Its ids are new to any server, so that none of it is cached."""
    graph = changed(workflows.classic(), "sampler", **sampler)
    return graphs.renamed(graph, {node_id: f"{node_id}1" for node_id in graph if node_id != "save"})


def blank(colour, **more):
    inputs = {"width": 24, "height": 16, "batch_size": 1, "color": colour}
    return {"blank": node("EmptyImage", **inputs | more), "save": graphs.save("blank")}


def record_of(client):
    """Each step's name, and what the server answered to it."""
    record = {}

    def call(name, method, path, **options):
        response = client.request(method, path, **options)
        record[name] = response.status_code, response.json() if response.content else None
        return record[name][1]

    def view(name, file, **query):
        response = client.get("/view", params=file | query)
        picture = opened(response.content)
        kind = response.headers["content-type"] if file["filename"][-4:] == ".png" else ""
        record[name] = kind, picture.mode, picture.size, picture.tobytes()

    def run(name, graph, **fields):
        body = {"prompt": graph, "client_id": "me", **fields}
        prompt_id = call(f"{name}: queue", "POST", "/prompt", json=body)["prompt_id"]
        record[f"{name}: events"] = [
            message for message in heard(websocket) if message[0] != "status"
        ]
        outputs = call(f"{name}: history", "GET", f"/history/{prompt_id}")[prompt_id]["outputs"]
        files = [file for output in outputs.values() for file in output["images"]]
        for index, file in enumerate(files):
            view(f"{name}: file {index}", file)
        return files

    with client.websocket() as websocket:
        record["greeting"] = json.loads(websocket.recv(60))
        client.post("/history", json={"clear": True})
        for path in (
            "prompt",
            "queue",
            "history",
            "history/none",
            "embeddings",
            "object_info/None",
        ):
            call(path, "GET", f"/{path}")
        for class_type in ("KSampler", "CheckpointLoaderSimple", "LoraLoader", "SaveImage"):
            call(class_type, "GET", f"/object_info/{class_type}")
        record["classes"] = sorted(client.get("/object_info").json())
        record["devices"] = [
            sorted(device) for device in client.get("/system_stats").json()["devices"]
        ]

        (drawn,) = run("drawing", drawing(), extra_data={"extra_pnginfo": {"workflow": {"a": 1}}})
        texts = opened(client.contents(drawn)).info
        record["texts in the picture"] = {key: json.loads(text) for key, text in texts.items()}
        view("preview", drawn, preview="jpeg;80")
        enlarge = changed(workflows.doubler(), "in", image=f"{drawn['filename']} [output]")
        run("an earlier result as input", enlarge)
        film = {"filename_prefix": "films/film", "fps": 6, "lossless": True, "quality": 80}
        film = node("SaveAnimatedWEBP", images=link("blank"), method="default", **film)
        run("a film", blank(7, batch_size=3) | {"save": film})
        run("a temporary file", blank(8) | {"save": node("PreviewImage", images=link("blank"))})

        for name, seed in (("upload", 1), ("another of that name", 2)):
            files = {"image": ("script.png", saved(noise(24, 16, seed)))}
            uploaded = call(name, "POST", "/upload/image", files=files)
        original = {"filename": uploaded["name"], "subfolder": "", "type": "input"}
        mask = {"image": ("mask.png", saved(Image.new("RGBA", (24, 16), (0, 0, 0, 99))))}
        form = {"original_ref": json.dumps(original), "subfolder": "clipspace"}
        call("mask", "POST", "/upload/mask", files=mask, data=form)
        masked = {"filename": "mask.png", "subfolder": "clipspace", "type": "input"}
        for channel in ("rgba", "rgb", "a"):
            view(f"channel {channel}", masked, channel=channel)
        show_mask = {
            "load": graphs.load_picture("clipspace/mask.png [input]"),
            "mask": node("MaskToImage", mask=link("load", 1)),
            "save": graphs.save("mask"),
        }
        run("the mask as input", show_mask)
        for query in ("", "filename=none.png", "filename=../a.png", "filename=a&type=other"):
            record[f"view {query}"] = client.get(f"/view?{query}").status_code

        no_cfg = drawing()
        del no_cfg["sampler1"]["inputs"]["cfg"]
        refused = {
            "no outputs": graphs.without(drawing(), "save"),
            "a missing model": changed(drawing(), "checkpoint1", ckpt_name="none.safetensors"),
            "a missing input": no_cfg,
            "an unknown choice": drawing(scheduler="never"),
            "too few steps": drawing(steps=0),
            "too much denoising": drawing(denoise=2),
            "a word for a number": drawing(steps="many"),
            "a link of another type": drawing(model=link("checkpoint1", 1)),
            "a fault in the output": changed(drawing(), "save", images=link("sampler1")),
        }
        for name, graph in refused.items():
            call(name, "POST", "/prompt", json={"prompt": graph})
        half_valid = blank(9) | {"bad": blank(9, width=0)["blank"], "lost": graphs.save("bad")}
        run("half valid", half_valid)
        run("a node that fails", changed(blank(10), "save", filename_prefix="\0"))

        running = client.queue(drawing(steps=150, seed=2), client_id="me")
        while json.loads(websocket.recv(60))["type"] != "progress":
            pass
        waiting = [client.queue(blank(colour), client_id="me") for colour in (11, 12)]
        call("a queue of three", "GET", "/queue")
        call("delete one", "POST", "/queue", json={"delete": waiting[:1]})
        call("two remain", "GET", "/prompt")
        call("clear", "POST", "/queue", json={"clear": True})
        call("interrupt", "POST", "/interrupt")
        record["interrupted"] = dict(heard(websocket))["execution_interrupted"]
        call("the two newest", "GET", "/history?max_items=2")
        call("delete from the history", "POST", "/history", json={"delete": [running]})
        record["left in the history"] = len(client.get("/history").json())
    return record


def comparable(value):
    """Without ids, results' names, times, and what came after March 2024."""
    if isinstance(value, str):
        return _RESULTS_NAME.sub(r"\1", _UUID.sub("ID", value))
    if isinstance(value, list | tuple):
        if len(value) == 5 and isinstance(value[1], str) and _UUID.fullmatch(value[1]):
            value = ["NUMBER", *value[1:]]  # a row of the queue
        return [comparable(item) for item in value if not _is_later_message(item)]
    if not isinstance(value, dict):
        return value
    if value and all(_UUID.fullmatch(name) for name in value):
        return comparable(list(value.values()))
    if value.get("node_errors") == []:  # as it was then written, when there were none
        value = value | {"node_errors": {}}
    return {
        # These two are sets, in any order.
        name: sorted(inner) if name in ("executed", "nodes") else comparable(inner)
        for name, inner in value.items()
        if name not in (*LATER_FIELDS, "number")
    }


def _is_later_message(value):
    return isinstance(value, list | tuple) and value and value[0] in LATER_MESSAGES
