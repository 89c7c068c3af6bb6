"""Getting a prompt ready for one server: its input files go there, and its graph is reworded."""

import asyncio
import hashlib
import itertools
import logging
from collections.abc import Sequence

from amco_ray.service.comfy.front.definitions import NodeDefinitions
from amco_ray.service.comfy.front.file_names import FileRef, is_annotated, staged_name
from amco_ray.service.comfy.front.input_files import with_texts_replaced
from amco_ray.service.comfy.front.model_names import respell
from amco_ray.service.comfy.front.plain_json import read_json, write_json
from amco_ray.service.comfy.front.splitting import with_only_images
from amco_ray.service.messages import PromptRequest
from amco_ray.service.server_client import BadServerReply, ServerUnavailable
from amco_ray.service.station.comfy_front.front_server import FrontServer
from amco_ray.service.station.comfy_front.open_prompt import OpenPrompt
from amco_ray.service.station.comfy_front.uploads import UploadStore
from amco_ray.service.station.jobs.prompt_job import InputFile

logger = logging.getLogger("ray.serve")


def unbroken_ranges(images: Sequence[int]) -> list[range]:
    ranges = []
    for _, pairs in itertools.groupby(enumerate(sorted(images)), lambda pair: pair[1] - pair[0]):
        run = [image for _, image in pairs]
        ranges.append(range(run[0], run[-1] + 1))
    return ranges


async def stage(
    prompt: OpenPrompt, ranges: Sequence[range], server: FrontServer, uploads: UploadStore
) -> PromptRequest:
    """Send a prompt's input files to a server, and return the request for its worker.

    A failure goes into the request's `problem`. The worker reports it, since the worker knows
    whether its server is up.
    """
    try:
        request = await asyncio.to_thread(_request_for, prompt, ranges, server.definitions)
    except Exception as error:  # or else it would pass for the loss of the worker
        logger.exception("job %s: cannot write its graph", prompt.job.id)
        problem = f"its graph could not be written: {type(error).__name__}"
        return PromptRequest(
            graphs=(),
            extra_data="{}",
            secrets=(),
            shape=prompt.job.shape,
            output_node="",
            problem=problem,
        )
    files = {ref: file for file, ref in _places_on_server(prompt.spec.inputs).items()}
    for ref, file in files.items():
        try:
            await server.files.put_input(ref, uploads.path_of(file.digest))
        except (ServerUnavailable, BadServerReply) as error:
            return request._replace(problem=f"it did not take {file.named_as!r}: {error}")
        except OSError as error:
            return request._replace(problem=f"{file.named_as!r} cannot be read: {error.strerror}")
    return request


def _request_for(
    prompt: OpenPrompt, ranges: Sequence[range], definitions: NodeDefinitions | None
) -> PromptRequest:
    spec = prompt.spec
    _, _, nodes, extra_data, outputs = read_json(prompt.row)
    for node_id in spec.left_out:
        del nodes[node_id]
    if definitions:
        respell(nodes, definitions)
    for file, ref in _places_on_server(spec.inputs).items():
        inputs = nodes[file.node]["inputs"]
        name = ref.path.partition("/")[0]
        new_texts = {file.named_as: f"{name} [input]" if is_annotated(file.named_as) else name}
        inputs[file.input] = with_texts_replaced(inputs[file.input], new_texts)
    graphs = [
        nodes if len(images) == spec.count else with_only_images(nodes, spec.latent_node, images)
        for images in ranges
    ]
    return PromptRequest(
        graphs=tuple(write_json(graph).decode() for graph in graphs),
        extra_data=write_json(extra_data | prompt.keys).decode(),
        secrets=prompt.secrets,
        shape=prompt.job.shape,
        output_node=outputs[0],
    )


def _places_on_server(files: Sequence[InputFile]) -> dict[InputFile, FileRef]:
    """Where each input file goes on a server.

    A file is named by its contents, and a folder by all its files' names and contents.
    """
    members: dict[str, set[tuple[str, str]]] = {}
    for file in files:
        if file.name_in_folder:
            members.setdefault(file.named_as, set()).add((file.name_in_folder, file.digest))
    folders = {
        name: staged_name(hashlib.sha256(write_json(sorted(contents))).hexdigest(), "")
        for name, contents in members.items()
    }
    places = {}
    for file in files:
        path = staged_name(file.digest, file.ending)
        if file.name_in_folder:
            path = f"{folders[file.named_as]}/{file.name_in_folder}"
        subfolder, _, filename = path.rpartition("/")
        places[file] = FileRef("input", subfolder, filename)
    return places
