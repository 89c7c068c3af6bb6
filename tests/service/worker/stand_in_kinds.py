"""Stand-ins for the other kinds of server. Each says where it differs from AUTOMATIC1111 1.10."""

import json
import re
import time
from pathlib import PureWindowsPath

from tests.service.worker.stand_in import LATENT_MODES, Refusal, StandIn, named


def without(lists, *routes):
    return {route: reply for route, reply in lists.items() if route not in routes}


class OldStandIn(StandIn):
    """AUTOMATIC1111 1.7, which has no `scheduler` field."""

    samplers = (*StandIn.samplers, "DPM++ 2M Karras", "DPM++ 2M SDE Exponential", "LMS Karras")
    defaults = StandIn.defaults | {"k_sched_type": "Automatic"}

    def _lists(self):
        return without(super()._lists(), "schedulers")

    def _sampling(self, body):
        name = body.get("sampler_name", "Euler")
        if name not in self.samplers:
            raise Refusal(404, "Sampler not found")
        sampler, schedule = re.fullmatch(r"(.*?)(?: (Karras|Exponential))?", name).groups()
        if self.setting("k_sched_type") != "Automatic":
            schedule = self.setting("k_sched_type")
        return sampler, schedule and schedule.lower()


class ForgeStandIn(StandIn):
    """Forge, after modules/sysinfo.py, modules/processing.py and modules_forge/main_entry.py."""

    schedules = (*StandIn.schedules, "normal", "simple")
    defaults = StandIn.defaults | {"forge_additional_modules": []}
    modules = {  # noqa: RUF012
        PureWindowsPath(path).name: f"C:\\forge\\models\\{path}"
        for path in (
            "VAE\\ae.safetensors",
            "VAE\\anime.vae.pt",
            "VAE\\vae-ft-mse.safetensors",
            "text_encoder\\clip_l.safetensors",
            "text_encoder\\t5xxl_fp16.safetensors",
            "text_encoder\\t5xxl_fp8.safetensors",
        )
    }

    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.load_s = 0.0
        self.loads = 0
        self.in_memory = None
        self._to_load = (self.current, ())

    def select(self, model, modules=None):
        """As its own user does."""
        self._apply({"sd_model_checkpoint": self._title(model)})
        if modules is not None:
            self._apply({"forge_additional_modules": modules})

    def selected_modules(self):
        paths = self.setting("forge_additional_modules")
        return tuple(sorted(PureWindowsPath(path).name for path in paths))

    def _lists(self):
        modules = [{"model_name": name, "filename": path} for name, path in self.modules.items()]
        return without(super()._lists(), "sd-vae") | {"sd-modules": modules}

    def _apply(self, options):
        """This only notes what is to be loaded, and forgets even that after unchanged modules."""
        refresh = False
        for name, value in options.items():
            if value == self.options.get(name):
                continue
            if name == "forge_additional_modules":
                names = [PureWindowsPath(path).name for path in value]
                paths = [self.modules[name] for name in names if name in self.modules]
                refresh = sorted(paths) != sorted(self.setting(name))
                if refresh:
                    self.options[name] = paths
            else:
                super()._apply({name: value})
                refresh |= name == "sd_model_checkpoint"
        if refresh:
            self._to_load = (self.current, self.selected_modules())

    def _load(self):
        model, modules = self._to_load
        self.in_memory = None
        parts = {module[:2] for module in modules}
        if "flux" in model and not parts >= {"ae", "cl", "t5"} and "nf4" not in model:
            raise Refusal(500, "You do not have CLIP state dict!")
        if "flux" not in model and "ae" in parts:
            raise Refusal(500, "size mismatch for decoder.conv_in.weight")
        time.sleep(self.load_s)
        self.loads += 1
        self.in_memory = self._to_load

    def _interpret(self, body):
        if self.in_memory != self._to_load:
            self._load()
        model, modules = self.in_memory
        return super()._interpret(body) | {
            "model": model,
            "modules": modules,
            "vae": next((module for module in modules if module in self.vaes), None),
            "guidance": body.get("distilled_cfg_scale", 3.5),
        }

    def _hires(self, body):
        if body.get("hr_additional_modules") is None:
            raise Refusal(500, "argument of type 'NoneType' is not iterable")
        if "Use same choices" not in body["hr_additional_modules"]:
            raise Refusal(500, "this stand-in cannot change modules between passes")
        hires = super()._hires(body) | {"cfg": body.get("hr_cfg", 1.0)}
        return hires | {"guidance": body.get("hr_distilled_cfg", 3.5)} if self._is_flux else hires

    @property
    def _is_flux(self):
        return "flux" in self.in_memory[0]


class SdNextStandIn(StandIn):
    """SD.Next, after modules/api/generate.py, processing.py, sd_samplers_diffusers.py and lora/."""

    samplers = (
        *("Euler", "Euler a", "Heun", "LMSD", "DDIM", "UniPC", "Euler FlowMatch"),
        *("DPM++ 2M", "DPM++ SDE", "DPM++ 2M SDE"),
    )
    defaults = {  # noqa: RUF012
        "samples_format": "jpg",
        "sd_vae": "Automatic",
        "schedulers_sigma": "default",
        "CLIP_stop_at_last_layers": 1,  # which it accepts, and does not read
    }
    has_comments = False

    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.options = {"sd_model_checkpoint": self.options["sd_model_checkpoint"]}

    def _lists(self):
        return without(super()._lists(), "schedulers") | {
            "version": {"app": "sd.next"},
            "embeddings": {"loaded": ["EasyNegative"], "skipped": ["for_sdxl"]},
        }

    def _to_restore(self, names):
        return {name: self.options.get(name) or self.defaults[name] for name in names}

    def _interpret(self, body):
        drawn = super()._interpret(body | {"enable_hr": False})
        if not body.get("lora_apply_te"):
            drawn["loras"] = {name: (0, weights[1]) for name, weights in drawn["loras"].items()}
        return drawn | {"clip_skip": body.get("clip_skip", 1), "steps": body["steps"]}

    def _sampling(self, body):
        sampler, sigma = body.get("sampler_name"), self.setting("schedulers_sigma")
        if sampler and sampler not in self.samplers:
            raise Refusal(404, "Sampler not found")
        if "flux" in self.current and "FlowMatch" not in str(sampler):
            sampler = None
        takes_it = sampler not in (None, "Euler a", "DDIM")
        return sampler, sigma if takes_it and sigma in ("karras", "exponential", "betas") else None

    def _lora(self, name, *weights):
        return super()._lora(
            name, *weights[:1], *(weight for weight in weights[1:] if "=" in weight)
        )


class CppStandIn(StandIn):
    """stable-diffusion.cpp, after examples/server/routes_sdapi.cpp."""

    samplers = ("euler", "euler_a", "heun", "dpm2", "dpm++2s_a", "dpm++2m", "lcm", "ddim_trailing")
    other_names = {  # noqa: RUF012
        "euler a": "euler_a",
        "ddim": "ddim_trailing",
        "dpm++ 2m": "dpm++2m",
    }
    schedules = ("discrete", "karras", "exponential", "ays", "sgm_uniform", "simple")
    model_hash = "8888888888"
    has_comments = False
    has_hires_fix = True

    def _title(self, name):
        return name

    def _lists(self):
        lists = without(super()._lists(), "sd-vae", "embeddings")
        lists["loras"] = [without(lora, "alias") for lora in lists["loras"]]
        if self.has_hires_fix:
            lists["latent-upscale-modes"] = named(LATENT_MODES)
        return lists

    def _set_options(self, options):
        raise Refusal(404, "Not Found")

    def _overridden(self, body):
        return super()._overridden({})

    def _info(self, seeds):
        return ""

    def _interpret(self, body):
        if not body["prompt"]:
            raise Refusal(400, "prompt required")
        prompt, *extra = re.split(r"</?sd_cpp_extra_args>", body["prompt"])
        sample_params = json.loads(extra[0]).get("sample_params", {}) if extra else {}
        drawn = super()._interpret(body if self.has_hires_fix else without(body, "enable_hr"))
        paths = {lora["path"]: lora["name"] for lora in self._lists()["loras"]}
        if any(lora["path"] not in paths for lora in body.get("lora", ())):
            raise Refusal(400, "invalid lora path")
        return drawn | {
            "prompt": prompt.strip(),
            "loras": {paths[lora["path"]]: (lora["multiplier"],) * 2 for lora in body["lora"]},
            "clip_skip": body.get("clip_skip", 1),
            "guidance": sample_params.get("guidance", {}).get("distilled_guidance", 3.5),
            "size": tuple(-(-side // 64) * 64 for side in drawn["size"]),
        }

    def _sampling(self, body):
        name, schedule = body.get("sampler_name", "").lower(), body.get("scheduler")
        sampler = name if name in self.samplers else self.other_names.get(name)
        return sampler, schedule if schedule in self.schedules else None

    def _hires(self, body):
        return super()._hires(body, steps_field="hr_steps")
