"""Settings files as people write them, and the errors that their mistakes get."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from amco_ray import UserError, load_scenario, simulate
from amco_ray.files.yaml_text import parse_yaml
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


@pytest.mark.parametrize(
    "content",
    [
        "nodes:\n\t- name: a\n\t  emulate:\n\t\tper_image_s: 2\n",
        "nodes:\n\t-\tname: a\n\t\temulate:\n\t\t\tper_image_s:\t2\t# slow\n",
        "nodes:\n\t- emulate:\n\t\tper_image_s: 2\n\t  name: a\n",
        "nodes:\n  # a comment\n\t-\n\t\tname: a\n\t\temulate: {per_image_s: 2}\n",
        "nodes:\n  - name: a\n\temulate:\n\t  per_image_s: 2\n",
    ],
)
def test_tabs_that_can_mean_only_one_thing_are_read(file, content):
    (node,) = load_service(file(content)).nodes
    assert (node.name, node.emulate.per_image_s) == ("a", 2)


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("nodes:\n\t- name: a\n\tdevice: cpu\n", 3),
        ("nodes:\n\t- name: a\n\t\tdevice: cpu\n", 3),
        ("nodes:\n\t- name: a\n    device: cpu\n", 2),
        ("nodes:\n-\tname: a\n  device: cpu\n", 2),
        ("limits:\n  images: 4\n\tsteps: 9\n", 3),
        ("limits:\r\n\timages: 4\r\n\r\n  steps: 9\r\n", 2),
    ],
)
def test_a_tab_that_breaks_the_layout_is_named_with_its_line(file, content, line):
    with pytest.raises(UserError, match=f"line {line}: this line has a tab.* with spaces only"):
        load_service(file(content))


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("model_settings:\n  a:\n\tb:\n", 3),  # beside `a` at a width of 2, under it at 4
        ("a:\n    b:\n        c: 1\n\td: 2\n", 4),  # beside `c` at 8, beside `b` at 4
        ("a:\n\tb:\n    c: 1\n", 2),
    ],
)
def test_a_key_whose_parent_depends_on_a_tabs_width_is_refused(content, line):
    with pytest.raises(UserError, match=f"line {line}: this line has a tab.* a tab's width"):
        parse_yaml(content, "s.yaml")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("nodes:\n  - name: a\n  device: cpu", "line 3: this line does not line up"),
        ("port: 1\n  host: a", "line 2: this line does not line up"),
        ("port: 1\n- a", "line 2: this line does not line up"),
        ("port:1\nhost: a", "line 1: expected 'key: value', with a space"),
        ("host: a\nport=1\nsteps: 2", "line 2: expected 'key: value'"),
        ("limits\n  images: 1", "line 1: expected 'key: value'"),
        ("a:\n\tmodel: b: c", "line 2: this value has a colon in it; put it in quotes"),
        ("nodes: - a", "line 1: a list cannot start after its key"),
        ("model: 'a\nport: 1\n", "line 1: a quote opens here and is never closed"),
        ("model: 'it's'", "line 1: there is text after a closing quote"),
        ('model: "C:\\Users\\me"', "line 1: a backslash is special"),
        ("nodes: [a, b\n", r"line 1: the \[ on line 1 is not closed"),
        ("nodes: [a,", r"line 1: a \[ or { is not closed"),
        ("model: {{ name }}", "line 1: .* fill in any {{ template }}"),
        ("port: 1\nhost: a\x1b", r"line 2: .* invisible character U\+001B"),
        *((f"host: {symbol}a", "line 1: .* put the value in quotes") for symbol in "*@%!|>`,]"),
        ("%a\n ", "line 1: "),
        ("a: 1\nalias: 1\nalias: 2", "line 3: 'alias' is given twice"),
    ],
)
def test_broken_yaml_gets_its_cause_and_not_the_parsers_words(content, message):
    with pytest.raises(UserError, match=message):
        parse_yaml(content, "s.yaml")


@given(st.lists(st.sampled_from(["a", "b: ", "c:", "- ", "\n", "\n\t", "\n  ", *"\t'\"[]{},#?*"])))
def test_no_error_speaks_of_the_parsers_tokens(pieces):
    try:
        parse_yaml("".join(pieces), "s.yaml")
    except UserError as error:
        assert not any(word in str(error) for word in ("<", "found", "allowed", "\n"))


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


@pytest.mark.parametrize("indents", [("    ", "\t\t"), ("  ", "\t")])
def test_a_mix_of_tabs_and_spaces_that_has_only_one_sensible_reading_loads(file, indents):
    config = load_service(file("model_settings:\n{}a:\n{}steps: 4\n".format(*indents)))
    assert config.model_settings["a"].steps == 4
