"""Which batches are split, and what their callers see of that."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from amco_ray.service.comfy.front.graph_cost import (
    Canvas,
    canvas_of,
    main_weights,
    steps_of,
    timing_digest,
)
from amco_ray.service.comfy.front.splitting import splittable_batch
from amco_ray.service.comfy.graph import Graph
from amco_ray.service.station.comfy_front.staging import unbroken_ranges
from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.front.fronting import drawing, fronting, heard, hold, stand_ins
from tests.service.comfy.graphs import changed, link, node
from tests.service.comfy.stand_in_executor import colour_of


def batch_of(graph, **latent):
    return changed(graph, "latent", batch_size=4, **latent)


def enlarged_by(scale):
    enlarge = node("LatentUpscaleBy", samples=link("sampler"), scale_by=scale)
    return batch_of(graphs.hires(), width=512, height=512) | {"enlarge": enlarge}


@pytest.mark.parametrize(
    ("graph", "is_split"),
    [
        (batch_of(graphs.classic()), True),
        (batch_of(graphs.with_lora_and_clip_skip()), True),
        (batch_of(graphs.sdxl_with_refiner()), True),
        (batch_of(graphs.hires()), True),
        (enlarged_by(1.5), True),
        (enlarged_by(1.02), False),  # 65 × 65 × 4 values do not fill blocks of 16
        (batch_of(graphs.classic(), width=520, height=520), False),
        (graphs.classic(), False),
        (drawing(batch=65), False),
        (drawing(batch=4, sampler_name="euler_ancestral"), False),
        (drawing(batch=4, sampler_name="dpmpp_2m_sde"), False),
        (drawing(batch=4, sampler_name=link("positive")), False),
        (changed(drawing(batch=4), "save", filename_prefix="a_%batch_num%"), False),
        (batch_of(graphs.controlnet()), False),
        (batch_of(graphs.face_detailer()), False),
        (batch_of(graphs.video()), False),
    ],
)
def test_only_a_batch_whose_every_node_is_known_to_allow_it_is_split(graph, is_split):
    assert bool(splittable_batch(Graph.from_json(graph))) == is_split


@given(st.sets(st.integers(0, 63)))
def test_ranges_cover_their_images_and_no_two_could_be_joined(images):
    ranges = unbroken_ranges(list(images))
    assert [image for part in ranges for image in part] == sorted(images)
    assert all(part.stop not in images for part in ranges)


def test_a_split_batch_is_one_prompt_with_its_pictures_in_order():
    with stand_ins(per_step_s=0.05) as servers, fronting(*servers) as local:
        with local.comfy.websocket() as websocket:
            prompt_id = local.comfy.queue(drawing(seed=3, batch=6), client_id="me")
            messages = heard(websocket)
        assert local.comfy.colours(prompt_id) == [colour_of(3, index) for index in range(6)]
        assert [len(server.prompts_saying("mine")) for server in servers] == [1, 1]
        kinds = [kind for kind, _ in messages]
        assert kinds.count("execution_start") == kinds.count("executed") == 1
        assert dict(messages)["executed"]["output"]["images"] == local.comfy.files(prompt_id)
        assert "amco-part" not in str(messages) + str(local.comfy.ended(prompt_id))


def test_a_batch_that_one_server_gets_whole_is_sent_as_it_came(server, comfy):
    assert len(comfy.files(comfy.queue(drawing(batch=6)))) == 6
    assert [prompt.graph for prompt in server.prompts_saying("mine")] == [drawing(batch=6)]


def test_after_a_restart_only_the_missing_part_of_a_batch_is_drawn(tmp_path):
    with stand_ins(3, per_step_s=0.05) as servers:
        is_held = hold(servers[0], servers[2])
        with fronting(*servers, state_dir=tmp_path, policy="speed-share") as local:
            prompt_id = local.comfy.queue(drawing(batch=9))
            jobs = lambda: local.http.get("/v1/jobs").json()["data"]  # noqa: E731
            done = eventually(lambda: jobs()[0]["progress"]["done"])
        is_held.clear()
        servers[1].prompts.clear()
        with fronting(servers[1], state_dir=tmp_path) as local:
            assert local.comfy.colours(prompt_id) == [colour_of(1, index) for index in range(9)]
    parts = [prompt.graph["amco-part"]["inputs"] for prompt in servers[1].prompts_saying("mine")]
    assert len(parts) == 2 and sum(part["length"] for part in parts) == 9 - done


@pytest.mark.parametrize(
    ("graph", "weights", "canvas", "steps"),
    [
        (graphs.with_lora_and_clip_skip(), ["sd15"], Canvas(512, 768), 20),
        (graphs.sdxl_with_refiner(), ["sdxl_base", "sdxl_refiner"], Canvas(1024, 1024), 25),
        (graphs.video(), ["wan"], Canvas(832, 480, frames=81), 4),
        (batch_of(graphs.controlnet()), ["sd15"], Canvas(512, 768, batch=4), 20),
        (graphs.img2img(), ["sd15"], Canvas(30, 20), 20),
    ],
)
def test_a_graphs_model_pixels_frames_and_steps_are_read_from_it(graph, weights, canvas, steps):
    graph = Graph.from_json(graph)
    assert main_weights(graph) == [f"{name}.safetensors" for name in weights]
    assert (canvas_of(graph, picture_size=(30, 20)), steps_of(graph)) == (canvas, steps)


def test_seeds_texts_and_sizes_leave_a_graph_the_same_one_to_time_and_its_sampler_does_not():
    def digest(graph):
        return timing_digest(Graph.from_json(graph))

    assert digest(drawing(5, "other", batch=3, steps=9)) == digest(graphs.classic())
    others = [drawing(sampler_name="heun"), drawing(cfg=1), graphs.hires(), drawing()]
    assert len(set(map(digest, others))) == 4
