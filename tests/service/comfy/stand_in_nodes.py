"""The node classes and model files of a ComfyUI stand-in, and how it checks a graph against them.

The stock classes have the required inputs of the real ones, so a graph that lacks one is refused.
"""

from typing import NamedTuple

WEIGHTS_ENDINGS = (".safetensors", ".ckpt", ".pt", ".pth", ".gguf")
OUTPUT_CLASSES = ("SaveImage", "PreviewImage", "SaveImageWebsocket", "PreviewAny", "SaveVideo")
PICTURE_LOADERS = ("LoadImage", "LoadImageMask")


class Folder(NamedTuple):
    """An input whose menu is the files of one folder of models."""

    name: str


_SAMPLING = {
    "sampler_name": [
        *("euler", "euler_ancestral", "heun", "lms", "ddim", "uni_pc", "lcm"),
        *("dpmpp_2m", "dpmpp_sde", "dpmpp_2m_sde"),
    ],
    "scheduler": ["normal", "karras", "exponential", "sgm_uniform", "simple", "ddim_uniform"],
}
_SCALING = {
    "upscale_method": ["nearest-exact", "bilinear", "area", "bicubic"],
    "crop": ["disabled", "center"],
}
_ON_OFF = ["enable", "disable"]


def _inputs(names="", /, **menus):
    return dict.fromkeys(names.split(), "*") | menus


def _stock_classes(is_old):
    sampler = "model steps cfg positive negative latent_image"
    inpainting = "positive negative vae pixels mask" + ("" if is_old else " noise_mask")
    with_lanczos = _SCALING | {"upscale_method": [*_SCALING["upscale_method"], "lanczos"]}
    classes = {
        "CheckpointLoaderSimple": _inputs(ckpt_name=Folder("checkpoints")),
        "VAELoader": _inputs(vae_name=Folder("vae")),
        "LoraLoader": _inputs("model clip strength_model strength_clip", lora_name=Folder("loras")),
        "LoraLoaderModelOnly": _inputs("model strength_model", lora_name=Folder("loras")),
        "CLIPSetLastLayer": _inputs("clip stop_at_clip_layer"),
        "CLIPTextEncode": _inputs("text clip"),
        "ConditioningConcat": _inputs("conditioning_to conditioning_from"),
        "EmptyLatentImage": _inputs("width height batch_size"),
        "EmptyImage": _inputs("width height batch_size color"),
        "KSampler": _inputs(f"{sampler} seed denoise", **_SAMPLING),
        "KSamplerAdvanced": _inputs(
            f"{sampler} noise_seed start_at_step end_at_step",
            add_noise=_ON_OFF,
            return_with_leftover_noise=_ON_OFF,
            **_SAMPLING,
        ),
        "LatentFromBatch": _inputs("samples batch_index length"),
        "SplitSigmas": _inputs("sigmas step"),
        "VAEDecode": _inputs("samples vae"),
        "VAEEncode": _inputs("pixels vae"),
        "InpaintModelConditioning": _inputs(inpainting),
        "SetLatentNoiseMask": _inputs("samples mask"),
        "LatentUpscale": _inputs("samples width height", **_SCALING),
        "ImageScale": _inputs("image width height", **with_lanczos),
        "LoadImage": _inputs(image=Folder("input")),
        "LoadImageMask": _inputs(image=Folder("input"), channel=["alpha", "red", "green", "blue"]),
        "SaveImage": _inputs("images filename_prefix"),
        "PreviewImage": _inputs("images"),
        "SaveImageWebsocket": _inputs("images"),
    }
    return classes if is_old else classes | {"FluxGuidance": _inputs("conditioning guidance")}


def is_link(value):
    return isinstance(value, list) and len(value) == 2


def is_weights(value):
    return isinstance(value, str) and value.endswith(WEIGHTS_ENDINGS)


class Installation:
    """What is installed on a server. A test may change `classes` and `models` at any time."""

    def __init__(self, is_old, separator, models):
        self.classes = _stock_classes(is_old)
        self.models = {folder: list(paths) for folder, paths in models.items()}
        """Each folder's files, written with `/` whatever the server's separator is."""
        self.files = {"input": {}, "temp": {}, "output": {}}
        """The pictures in each of its folders, by name."""
        self._stock = set(self.classes)
        self._is_old = is_old
        self._separator = separator

    def install(self, graph):
        """Add every class, model file and choice that a graph needs."""
        for node in graph.values():
            inputs = self.classes.setdefault(node["class_type"], {})
            for name, value in node["inputs"].items():
                if is_weights(value):
                    folder = inputs.setdefault(name, Folder(name))
                    paths = self.models.setdefault(folder.name, [])
                    paths[:] = dict.fromkeys([*paths, value.replace("\\", "/")])
                elif isinstance(inputs.get(name), list) and isinstance(value, str):
                    inputs[name] = list(dict.fromkeys([*inputs[name], value]))

    def listed(self, folder):
        if folder == "input":
            return sorted(self.files["input"])
        return [path.replace("/", self._separator) for path in self.models.get(folder, ())]

    def picture(self, name):
        """The bytes of the file that LoadImage would read, or None."""
        for folder in self.files:
            if name.endswith(f" [{folder}]"):
                return self.files[folder].get(name.removesuffix(f" [{folder}]"))
        return self.files["input"].get(name)

    def describe(self, class_type):
        """As /object_info does. Newer servers have both forms of a menu."""
        as_combo = not (self._is_old or class_type in self._stock)
        required = {}
        for name, kind in self.classes[class_type].items():
            if (menu := self._menu(kind)) is None:
                required[name] = [kind]
            elif kind == Folder("input"):
                required[name] = [menu, {"image_upload": True}]
            elif as_combo:
                required[name] = ["COMBO", {"multiselect": False, "options": menu}]
            else:
                required[name] = [menu] if self._is_old else [menu, {"tooltip": name}]
        described = {"input": {"required": required}, "name": class_type}
        if not self._is_old:
            described["python_module"] = "custom_nodes.some" if as_combo else "nodes"
        return described | {"output_node": class_type in OUTPUT_CLASSES}

    def check(self, graph):
        """The output nodes that can run, and the `node_errors` that keep the others from it."""
        good_outputs = []
        node_errors = {}
        for output, node in graph.items():
            if node["class_type"] not in OUTPUT_CLASSES:
                continue
            errors = {
                needed_id: self._errors_of(graph[needed_id])
                for needed_id in _needed_by(graph, output)
            }
            if not any(errors.values()):
                good_outputs.append(output)
            for node_id in filter(errors.get, errors):
                entry = {"errors": errors[node_id], "class_type": graph[node_id]["class_type"]}
                entry = node_errors.setdefault(node_id, entry | {"dependent_outputs": []})
                entry["dependent_outputs"].append(output)
        return good_outputs, node_errors

    def _menu(self, kind):
        if isinstance(kind, Folder):
            return self.listed(kind.name)
        return kind if isinstance(kind, list) else None

    def _errors_of(self, node):
        errors = []

        def refuse(kind, message, details):
            errors.append({"type": kind, "message": message, "details": details, "extra_info": {}})

        for name, kind in self.classes[node["class_type"]].items():
            value, menu = node["inputs"].get(name), self._menu(kind)
            if name not in node["inputs"]:
                refuse("required_input_missing", "Required input is missing", name)
            elif node["class_type"] in PICTURE_LOADERS and name == "image":
                if self.picture(value) is None:
                    details = f"image - Invalid image file: {value}"
                    refuse("custom_validation_failed", "Custom validation failed for node", details)
            elif menu is not None and not is_link(value) and value not in menu:
                refuse("value_not_in_list", "Value not in list", f"{name}: '{value}' not in {menu}")
        return errors


def _needed_by(graph, node_id):
    needed = {node_id: None}
    for value in graph[node_id]["inputs"].values():
        if is_link(value):
            needed |= _needed_by(graph, value[0])
    return needed
