"""Telling a prompt's loads from its drawing, by the times of its events."""

from amco_ray.service.comfy.events import Event
from amco_ray.service.comfy.graph import Graph
from amco_ray.service.comfy.timing import PromptTimer, PromptTimes
from tests.service.comfy import graphs


def node(node_id, at):
    return Event("executing", {"node": node_id}, at)


def steps(node_id, times, of=4):
    """`times` has the end of each step that the server tells of."""
    return [
        Event("progress", {"node": node_id, "value": step, "max": of}, at)
        for step, at in times.items()
    ]


def timer_after(events, graph=None, cached=(), result_node="decode"):
    """The prompt was sent at 0, and started at 10."""
    timer = PromptTimer(Graph.from_json(graph or graphs.classic()), result_node, sent_at=0)
    start = [Event("execution_start", {}, 10), Event("execution_cached", {"nodes": [*cached]}, 10)]
    for event in [*start, *events]:
        timer.note(event)
    return timer


def sampling(at, first_step_s=1):
    """Four steps of a second, of which the first may take longer, and a second to decode."""
    ends = {step: at + first_step_s + step - 1 for step in (1, 2, 3, 4)}
    ending = [node("decode", ends[4]), node(None, ends[4] + 1)]
    return [node("sampler", at), *steps("sampler", ends), *ending]


def test_a_warm_run_has_only_its_wait():
    timer = timer_after([node("positive", 10), *sampling(at=11)], cached=["checkpoint"])
    assert timer.times(False, ()) == PromptTimes(10, None, (), is_typical=True)


def test_a_load_lasts_until_the_first_step_would_have_begun():
    timer = timer_after([node("checkpoint", 10), node("positive", 17), *sampling(18, 4)])
    assert timer.times(False, ()) == PromptTimes(10, 7 + 1 + 3, (), is_typical=True)


def test_a_switch_to_a_cached_model_is_its_move_to_the_device():
    timer = timer_after(sampling(at=10, first_step_s=6), cached=["checkpoint"])
    assert timer.times(True, ()).model_s == 5


def test_a_move_after_others_work_is_set_aside_and_not_learned():
    timer = timer_after(sampling(at=10, first_step_s=6), cached=["checkpoint"])
    timer.follows_others = True
    assert timer.times(False, ()) == PromptTimes(10 + 5, None, (), is_typical=True)


def test_steps_that_the_server_leaves_out_are_allowed_for():
    events = [node("checkpoint", 10), node("sampler", 12), *steps("sampler", {1: 16, 4: 19})]
    assert timer_after([*events, node(None, 19)]).times(False, ()).model_s == 2 + 3


def test_a_lora_is_timed_apart_from_its_model():
    events = [node("checkpoint", 10), node("lora", 15), *sampling(at=17)]
    timer = timer_after(events, graphs.with_lora_and_clip_skip())
    assert timer.times(False, ["lora"]) == PromptTimes(10, 5, (2,), is_typical=True)


def test_a_loader_that_runs_after_the_sampler_counts_too():
    events = [node("unet", 10), node("clip", 13), *sampling(at=15)[:-2]]
    events += [node("vae", 19), node("decode", 21), node(None, 22)]
    assert timer_after(events, graphs.qwen_image()).times(False, ()).model_s == 3 + 2 + 2


def test_one_file_of_several_is_no_load_of_the_model():
    events = [node("vae", 10), *sampling(at=12)]
    timer = timer_after(events, graphs.qwen_image(), cached=["unet", "clip"])
    assert timer.times(False, ()) == PromptTimes(10 + 2, None, (), is_typical=True)


def test_a_cached_run_is_neither_typical_nor_a_switch():
    timer = timer_after([node(None, 10)], cached=graphs.classic())
    assert timer.times(True, ()) == PromptTimes(10, None, (), is_typical=False)


def test_a_cached_first_pass_is_not_typical_and_is_left_out_of_the_progress():
    events = [node("sampler2", 10), *steps("sampler2", {1: 11})]
    timer = timer_after(events, graphs.hires(), cached=["checkpoint", "sampler"])
    assert timer.share_done == 0.25
    timer.note(node(None, 15))
    assert not timer.times(False, ()).is_typical


def test_each_sampler_has_an_equal_share_of_the_progress():
    events = [*steps("sampler", {4: 11}), *steps("sampler2", {1: 12}), *steps("decode", {1: 13})]
    assert timer_after(events, graphs.hires()).share_done == (1 + 0.25) / 2


def test_a_graph_without_a_sampler_is_typical_if_its_picture_was_made():
    def is_typical(events):
        timer = timer_after([*events, node(None, 12)], graphs.plain_colour(), (), "colour")
        return timer.times(False, ()).is_typical

    assert (is_typical([node("colour", 10)]), is_typical([])) == (True, False)
