"""The graph that draws a request with one of a server's checkpoints."""

from amco_ray.pictures.upscalers import Upscaler
from amco_ray.service.comfy import parts
from amco_ray.service.comfy.graph import Graph, Link
from amco_ray.service.comfy.parts import BuiltGraph, ServerChoices, Uploads
from amco_ray.service.comfy.prompt_text import plain_text, translated_sections
from amco_ray.service.comfy.sampling import server_sampler, server_schedule
from amco_ray.service.messages import MAX_SCHEDULE_STEPS, DrawRequest, HiresPass

_UPSCALE_METHODS: dict[Upscaler, str] = {
    "Latent": "bilinear",
    "Latent (antialiased)": "bilinear",  # which is the same, when it enlarges
    "Latent (bicubic)": "bicubic",
    "Latent (bicubic antialiased)": "bicubic",
    "Latent (nearest)": "nearest-exact",
    "Latent (nearest-exact)": "nearest-exact",
    "Lanczos": "lanczos",
    "Nearest": "nearest-exact",
}
_INEXACT_UPSCALERS = ("Latent (bicubic antialiased)", "Latent (nearest)")


def checkpoint_graph(
    request: DrawRequest, uploads: Uploads | None, choices: ServerChoices, embedded_guidance: bool
) -> BuiltGraph:
    """Build the graph for a request of one image, which must name its sampler and its schedule.

    `embedded_guidance` says that the model takes its guidance with its prompt, as Flux does.
    """
    return _CheckpointGraph(request, choices, embedded_guidance).build(uploads)


class _CheckpointGraph:
    """A graph that is being built, with the links that its samplers share."""

    def __init__(
        self, request: DrawRequest, choices: ServerChoices, embedded_guidance: bool
    ) -> None:
        self._request = request
        self._choices = choices
        self._warnings: list[str] = []
        graph = Graph()
        self._graph = graph

        file = choices.checkpoints[request.model]
        loader = graph.add("checkpoint", "CheckpointLoaderSimple", ckpt_name=file)
        clip = Link(loader.node, 1)
        self._vae = Link(loader.node, 2)
        if request.vae:
            self._vae = parts.add_vae(graph, request.vae, choices)
        self._model, patched_clip = parts.add_loras(graph, loader, clip, request.loras, choices)
        clip = patched_clip or clip
        if request.clip_skip:
            clip = graph.add(
                "clip-skip", "CLIPSetLastLayer", clip=clip, stop_at_clip_layer=-request.clip_skip
            )

        self._positive = self._encode("prompt", request.prompt, clip)
        self._negative = self._encode("negative", request.negative_prompt, clip)
        # Below 1, ComfyUI would draw towards the negative prompt, where we mean no guidance.
        self._cfg = max(request.guidance_scale, 1.0)
        if embedded_guidance:
            self._cfg = 1.0
            self._positive = graph.add(
                "guidance",
                "FluxGuidance",
                conditioning=self._positive,
                guidance=request.guidance_scale,
            )

    def build(self, uploads: Uploads | None) -> BuiltGraph:
        request = self._request
        steps_run = int(request.steps * request.strength)
        latent = self._sample("sampler", self._first_latent(uploads), request.steps, steps_run)
        if request.hires:
            latent = self._second_pass(latent, request.hires)
        picture = self._graph.add("decode", "VAEDecode", samples=latent, vae=self._vae)
        return BuiltGraph(self._graph, picture, list(dict.fromkeys(self._warnings)))

    def _encode(self, node_id: str, text: str, clip: Link) -> Link:
        request = self._request
        if request.prompt_syntax == "plain":
            sections = [plain_text(text)]
        else:
            embeddings = {name: self._choices.embeddings[name] for name in request.embeddings}
            sections = translated_sections(text, request.steps, embeddings, self._warnings)
        joined = self._graph.add(node_id, "CLIPTextEncode", clip=clip, text=sections[0])
        for index, section in enumerate(sections[1:], 1):
            added = self._graph.add(f"{node_id}-{index}", "CLIPTextEncode", clip=clip, text=section)
            joined = self._graph.add(
                f"{node_id}-join-{index}",
                "ConditioningConcat",
                conditioning_to=joined,
                conditioning_from=added,
            )
        return joined

    def _first_latent(self, uploads: Uploads | None) -> Link:
        graph = self._graph
        request = self._request
        if not uploads:
            size = {"width": request.width, "height": request.height}
            return graph.add("empty", "EmptyLatentImage", batch_size=1, **size)
        picture = parts.add_picture(graph, uploads.image)
        if not uploads.mask:
            return graph.add("encode", "VAEEncode", pixels=picture, vae=self._vae)
        # This one node serves both plain models and those that were trained for inpainting.
        self._positive = graph.add(
            "inpaint",
            "InpaintModelConditioning",
            positive=self._positive,
            negative=self._negative,
            vae=self._vae,
            pixels=picture,
            mask=parts.add_mask(graph, uploads.mask),
            noise_mask=True,
        )
        self._negative = Link("inpaint", 1)
        return Link("inpaint", 2)

    def _second_pass(self, latent: Link, hires: HiresPass) -> Link:
        graph = self._graph
        method = _UPSCALE_METHODS[hires.upscaler]
        if hires.upscaler in _INEXACT_UPSCALERS:
            self._warnings.append(f"has no {hires.upscaler} upscaler, so {method} was used.")
        enlarging = {
            "upscale_method": method,
            "width": hires.width,
            "height": hires.height,
            "crop": "disabled",
        }
        if hires.upscaler.startswith("Latent"):
            latent = graph.add("enlarge", "LatentUpscale", samples=latent, **enlarging)
        else:
            picture = graph.add("first-decode", "VAEDecode", samples=latent, vae=self._vae)
            picture = graph.add("enlarge", "ImageScale", image=picture, **enlarging)
            latent = graph.add("second-encode", "VAEEncode", pixels=picture, vae=self._vae)
        return self._sample("second-sampler", latent, hires.schedule_steps, hires.steps)

    def _sample(self, node_id: str, latent: Link, schedule_steps: int, steps_run: int) -> Link:
        request = self._request
        assert request.sampler and request.scheduler
        return self._graph.add(
            node_id,
            "KSamplerAdvanced",
            model=self._model,
            positive=self._positive,
            negative=self._negative,
            latent_image=latent,
            noise_seed=request.seeds[0],
            cfg=self._cfg,
            sampler_name=server_sampler(request.sampler, self._choices, self._warnings),
            scheduler=server_schedule(request.scheduler, self._choices, self._warnings),
            steps=schedule_steps,
            start_at_step=schedule_steps - steps_run,
            end_at_step=MAX_SCHEDULE_STEPS,
            add_noise="enable",
            return_with_leftover_noise="disable",
        )
