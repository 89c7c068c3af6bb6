"""Reading workflows and their sidecars, in the forms that people save."""

import codecs
import io
import json
import random
import struct
import zlib

import pytest
from PIL import Image, PngImagePlugin

from amco_ray.errors import UserError
from amco_ray.service.comfy.graph import Input, Link
from amco_ray.service.comfy.workflows import files
from amco_ray.service.comfy.workflows.files import read_graph
from amco_ray.service.comfy.workflows.sidecar import read_sidecar
from tests.service.comfy import graphs

WORDS = "café “noir”, 灯台, маяк, منارة, 등대 👩‍🎨"
GRAPH = graphs.changed(graphs.classic(), "positive", text=WORDS)
TEXT = json.dumps(GRAPH, indent=2, ensure_ascii=False)
ASCII = json.dumps(GRAPH)
EDITOR_FORM = json.dumps({"nodes": [{"id": 3, "type": "KSampler"}], "links": [], "version": 0.4})


@pytest.fixture
def read(tmp_path):
    def read(data, name="mine.json"):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return (read_sidecar if name.endswith(".yaml") else read_graph)(tmp_path / name)

    return read


@pytest.fixture
def problem_with(read, tmp_path):
    def problem_with(data, name="mine.json"):
        with pytest.raises(UserError) as caught:
            read(data, name)
        assert str(tmp_path) not in str(caught.value)  # callers see it
        return str(caught.value)

    return problem_with


def assert_is_the_graph(graph):
    wanted = {node_id: graphs.without(node, "_meta") for node_id, node in GRAPH.items()}
    assert json.loads(json.dumps(graph.as_json())) == wanted


def png(info=None):
    data = io.BytesIO()
    Image.new("RGB", (8, 8)).save(data, "PNG", pnginfo=info)
    return data.getvalue()


def png_with(method, keyword, text, **options):
    info = PngImagePlugin.PngInfo()
    getattr(info, method)(keyword, text, **options)
    return png(info)


def png_ending_in(kind, body):
    """The chunk comes after the pixels."""
    chunk = struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
    return png()[:-12] + chunk + png()[-12:]


JSON_FORMS = {
    "UTF-8": TEXT.encode(),
    "escapes": ASCII.encode(),
    "UTF-8 with a mark": TEXT.encode("utf-8-sig"),
    "UTF-16 LE": codecs.BOM_UTF16_LE + TEXT.encode("utf-16-le"),
    "UTF-16 BE": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "UTF-16 LE with no mark": TEXT.encode("utf-16-le"),
    "UTF-16 BE with no mark": TEXT.encode("utf-16-be"),
    "UTF-32": TEXT.encode("utf-32"),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "UTF-16 and CRLF, from PowerShell": (TEXT + "\n").replace("\n", "\r\n").encode("utf-16"),
    "a whole body for /prompt": json.dumps({"prompt": GRAPH, "client_id": "me"}).encode(),
    "encoded twice": json.dumps(ASCII).encode(),
    "with a note beside the nodes": json.dumps(GRAPH | {"note": "mine"}).encode(),
}
PNG_FORMS = {
    "tEXt": png_with("add_text", "prompt", ASCII),
    "zTXt": png_with("add_text", "prompt", ASCII, zip=True),
    "iTXt": png_with("add_itxt", "prompt", TEXT, lang="en", tkey="Prompt"),
    "packed iTXt": png_with("add_itxt", "prompt", TEXT, zip=True),
    "UTF-8 in tEXt": png_with("add", b"tEXt", b"prompt\0" + TEXT.encode()),
    "after the pixels": png_ending_in(b"tEXt", b"prompt\0" + ASCII.encode()),
    "cut off after its graph": png_with("add_text", "prompt", ASCII)[:-20],
    "megabytes, packed": png_with("add_text", "prompt", ASCII + " " * 2**21, zip=True),
}


@pytest.mark.parametrize("form", JSON_FORMS)
def test_json_is_read_exactly_in_each_form(read, form):
    assert_is_the_graph(read(JSON_FORMS[form]))


@pytest.mark.parametrize("form", PNG_FORMS)
def test_a_png_is_read_exactly_in_each_form(read, form):
    assert_is_the_graph(read(PNG_FORMS[form], "mine.png"))


def test_a_png_with_both_forms_gives_the_one_that_runs(read):
    info = PngImagePlugin.PngInfo()
    info.add_text("workflow", EDITOR_FORM)
    info.add_text("prompt", ASCII)
    assert_is_the_graph(read(png(info), "MINE.PNG"))


def test_latin_1_is_read_in_a_png_whose_format_prescribes_it(read):
    data = png_with("add_text", "prompt", TEXT.replace(WORDS, "café"))
    assert read(data, "mine.png").get(Input("positive", "text")) == "café"


def test_the_nan_that_a_server_notes_in_a_png_is_left_out(read):
    noted = GRAPH | {"latent": GRAPH["latent"] | {"is_changed": [float("nan")]}}
    assert_is_the_graph(read(png_with("add_text", "prompt", json.dumps(noted)), "mine.png"))


def test_a_prompt_may_be_broken_into_lines(read):
    graph = read(TEXT.replace(WORDS, "one\ntwo").replace("\n", "\r\n"))
    assert graph.get(Input("positive", "text")) == "one\ntwo"


def test_a_link_may_name_its_node_by_a_number(read):
    graph = read(json.dumps({"9": graphs.node("SaveImage", images=[8, 0])}))
    assert graph.get(Input("9", "images")) == Link("8", 0)


@pytest.mark.parametrize(
    ("words", "code_page"),
    [("café", "cp1252"), ("маяк", "cp1251"), ("灯台", "gbk"), ("表", "cp932")],
)
def test_a_legacy_code_page_is_not_guessed(problem_with, words, code_page):
    data = f'{{"6": {{"class_type": "Text",\n"inputs": {{"text": "{words}"}}}}}}'.encode(code_page)
    assert problem_with(data) == "line 2 is in a legacy code page; save the file as UTF-8"


def test_the_editors_own_form_gets_the_way_to_export_it(problem_with):
    for message in (
        problem_with(EDITOR_FORM),
        problem_with(EDITOR_FORM.encode("utf-16")),
        problem_with(png_with("add_text", "workflow", EDITOR_FORM), "mine.png"),
    ):
        assert "the editor's own form" in message
        assert "File > Export (API)" in message


BAD_JSON = {
    "it is empty": " \n",
    "it ends too soon": TEXT[:500],
    "at line 2: delete the comma before the }": '{"a": 1,\n}',
    "at line 1: JSON cannot have comments": "// mine\n" + TEXT,
    "at line 1: delete the lines with ```": f"```json\n{TEXT}\n```",
    "it is not JSON, at line 1": "<!DOCTYPE html>",
    "it is not a workflow": "[1, 2]",
    "it has no nodes": '{"steps": 20}',
    "two of its nodes have the id 'positive'": TEXT.replace('"negative": {', '"positive": {'),
    "nested too deeply": "[" * 100_000,
    "a number that is far too long": "9" * 5000,
    "it is not a text file": b"\x1f\x8b\x08\x00\x01\x02\x03\x04",
}
BAD_PNG = {
    "it holds no graph": png_with("add_text", "parameters", "a cat\nSteps: 20"),
    "it is not a PNG": b"\xff\xd8\xff\xe0",
    "ends too soon": PNG_FORMS["tEXt"][:200],
    "fails its checksum": PNG_FORMS["tEXt"].replace(b"blurry", b"blurrx"),
    "cannot be unpacked": png_ending_in(b"zTXt", b"prompt\0\0not packed"),
}


@pytest.mark.parametrize("words", BAD_JSON)
def test_a_file_that_is_no_workflow_is_explained(problem_with, words):
    assert words in problem_with(BAD_JSON[words])


@pytest.mark.parametrize("words", BAD_PNG)
def test_a_png_without_a_sound_graph_is_explained(problem_with, words):
    assert words in problem_with(BAD_PNG[words], "mine.png")


def test_a_missing_file_is_explained(tmp_path):
    with pytest.raises(UserError, match=r"^it cannot be read: No such file"):
        read_graph(tmp_path / "gone.json")


def test_a_file_that_is_cut_off_anywhere_is_never_misread(read):
    rng = random.Random(0)
    forms = [JSON_FORMS["UTF-8"], JSON_FORMS["UTF-16 LE"], PNG_FORMS["tEXt"], PNG_FORMS["zTXt"]]
    for data in forms:
        for length in [*range(12), *rng.sample(range(len(data)), 25)]:
            try:
                graph = read(data[:length])
            except UserError:
                continue
            assert_is_the_graph(graph)


def test_size_is_limited_on_disk_and_when_unpacked(problem_with, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_MB", 1)
    assert problem_with(ASCII + " " * 2**20) == "it is above the limit of 1 MB"
    packed = PNG_FORMS["megabytes, packed"]
    assert problem_with(packed, "mine.png") == "its graph is above the limit of 1 MB"


def test_the_number_of_nodes_is_limited(read, problem_with):
    nodes = {str(number): graphs.text("") for number in range(2001)}
    assert "2001 nodes, which is above the limit of 2000" in problem_with(json.dumps(nodes))
    assert len(read(json.dumps(graphs.without(nodes, "0"))).nodes) == 2000


# Sidecars.


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("prompt: 6.text", {"prompt": ("6.text",)}),
        ("prompt: 6.text, 57:15.text", {"prompt": ("6.text", "57:15.text")}),
        ("prompt: [6.text, 7.text]", {"prompt": ("6.text", "7.text")}),
        ("prompt:\n\t- 6.text\n\t- 7.text", {"prompt": ("6.text", "7.text")}),
        ("Negative Prompt: “7.text”  # mine", {"negative_prompt": ("7.text",)}),
        ("prompt: 6.提示词", {"prompt": ("6.提示词",)}),
        ("image: None\nseed: no\nsteps: []", {"image": (), "seed": (), "steps": ()}),
        ("output: 9", {"output": "9"}),
        ("output: 57:27", {"output": "57:27"}),  # which YAML 1.1 takes for a time
    ],
)
def test_a_sidecar_is_read_as_people_type_it(read, text, values):
    assert read(text, "mine.yaml").model_dump(exclude_none=True) == values


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_sidecar_is_read_as_windows_saves_it(read, encoding):
    sidecar = read("prompt: 6.text\r\n# маяк\r\noutput: 9\r\n".encode(encoding), "mine.yaml")
    assert (sidecar.prompt, sidecar.output) == (("6.text",), "9")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("promt: 6.text", "unknown key 'promt'; did you mean 'prompt'?"),
        ("prompt: #6.text", "prompt has no value; write 'none', or NODE.INPUT, without a #"),
        ("output: #9", "output has no value; write a node's id, without a #"),
        ("seed: 3.seed\nseed: 4.seed", "line 2: 'seed' is given twice"),
        ("prompt:6.text", "expected lines of 'key: value'"),
    ],
)
def test_a_mistake_in_a_sidecar_is_explained(problem_with, text, words):
    message = problem_with(text, "mine.yaml")
    assert message.startswith("mine.yaml") and words in message
