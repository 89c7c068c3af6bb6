import pytest

from amco_ray import UserError, load_scenario, simulate
from amco_ray.service.config import load_service
from amco_ray.training.recipe import load_recipe

CLEAN = "capacity_ghz:\n  min: 10\n  max: 20\ndeadline_s: 0.5\nslots: 10\nwait_rule: used\n"


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "s.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "s.yaml"

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("  ", "\t"),
        CLEAN.replace("deadline_s", "Deadline-S"),
        CLEAN.replace("0.5", "5e-1").replace("slots: 10", "slots: 010"),
        CLEAN.replace("used", "\u201cused\u201d"),
        "# café\n".encode("cp1252") + CLEAN.encode(),
        f"---\n{CLEAN}---\n",
    ],
)
def test_yaml_as_people_save_it_reads_as_the_clean_file(file, content):
    scenario = load_scenario(file(content))
    found = (scenario.capacity_ghz.max, scenario.deadline_s, scenario.slots, scenario.wait_rule)
    assert found == (20, 0.5, 10, "used")


@pytest.mark.parametrize(
    ("load", "content", "message"),
    [
        (
            load_scenario,
            "task_per_slot: 5",
            "unknown key 'task_per_slot'; did you mean 'tasks_per_slot'",
        ),
        (
            load_scenario,
            "size_mbit: {min: 1, mx: 2}",
            "size_mbit: unknown key 'mx'; did you mean 'max'",
        ),
        (load_scenario, "slots: 2\ndeadline_s: 0,5", "line 2: write 0,5 with a decimal point"),
        (load_scenario, "slots: 2\nslots: 3", "line 2: 'slots' is given twice"),
        (load_scenario, "slots: [1\nnodes: 2", "line 2"),
        (load_scenario, "deadline_s: -1", "deadline_s: Input should be greater than 0, not -1"),
        (load_scenario, "nodes: 3\ncapacity_ghz: [1, 2]", "capacity_ghz gives 2, nodes gives 3"),
        (load_scenario, "capacity_ghz: [1, 0]", "capacity_ghz.* greater than 0"),
        (load_scenario, "", "not a scenario file"),
        (load_service, "nodes: [{name: a, devise: cpu}]", "nodes.0: .* did you mean 'device'"),
        (load_service, "nodes: [a, a]", "two nodes are named 'a'"),
        (load_service, "model: café".encode("cp1252"), "line 1: .* save the file as UTF-8"),
        (load_recipe, "gama: 0.5", "did you mean 'gamma'"),
    ],
)
def test_a_mistake_is_named(file, load, content, message):
    with pytest.raises(UserError, match=message):
        load(file(content))


def test_choices_are_read_in_any_case():
    scenario = load_scenario("TestBed", engine="EVENT", order="Smallest First")
    assert (scenario.engine, scenario.order) == ("event", "smallest-first")
    config = load_service(split="EXACT", dtype="BF16", nodes=[{"name": "a", "device": "CUDA:1"}])
    assert (config.split, config.dtype, config.nodes[0].device) == ("exact", "bfloat16", "cuda:1")
    assert simulate(load_scenario(slots=1), "Power_Of_Two", split="CWA").details["split"] == "cwa"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"device": "gpu"}, "cuda or cuda:N, not 'gpu'"), ({"nodes": ["a b"]}, "letters, digits")],
)
def test_no_message_shows_a_pattern(settings, cause):
    with pytest.raises(UserError, match=cause):
        load_service(**settings)
