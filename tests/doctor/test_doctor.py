"""`amco doctor`, as a user runs it."""

import base64
import os
import shutil
import signal
import socket

import psutil
import pytest
import typer
import yaml
from PIL import Image

from amco_ray.assets import DEMO_MODEL
from amco_ray.cli.main import app
from tests.commands import AMCO, Background, alive, eventually, own_environment
from tests.service.worker.stand_in import StandIn

PASSWORD = "hunter2/é"
EMULATED = {"name": "fake", "emulate": {"per_image_s": 0.001}}


def service_file(tmp_path, *nodes, **settings):
    path = tmp_path / "service.yaml"
    path.write_text(yaml.safe_dump({"port": 0, "nodes": list(nodes), **settings}))
    return path


def entries(text):
    """Each subject's mark, and all that is said of it."""
    found = {}
    for line in text.splitlines():
        if line.startswith("  ") and line[2] != " ":
            subject, _, said = line[13:].partition(": ")
            found[subject] = [line[:13].strip(), said]
        elif line.startswith("  "):
            found[subject][1] += f"\n{line.strip()}"
    return {subject: tuple(entry) for subject, entry in found.items()}


def test_it_takes_every_flag_of_serve():
    commands = typer.main.get_command(app).commands
    serve = {flag for parameter in commands["serve"].params for flag in parameter.opts}
    doctor = {flag for parameter in commands["doctor"].params for flag in parameter.opts}
    assert {"--max-loaded", "--max-cached"} <= serve
    assert doctor - serve == {"--name", "--only", "--timeout"}
    assert serve <= doctor


def test_real_models_are_timed_and_bad_files_and_an_unused_card_are_explained(
    amco, tmp_path, monkeypatch
):
    (tmp_path / "models").mkdir()
    for name in ("a", "broken", "c"):
        shutil.copytree(DEMO_MODEL, tmp_path / "models" / name)
    (tmp_path / "models/broken/tokenizer/tokenizer.json").write_text("{")
    (tmp_path / "models/cut\x1b[2J.safetensors").write_bytes(b"\xff" * 20)
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'NVIDIA GeForce RTX 3060, 550.54'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "99")  # so that no real card is found
    done = amco("doctor", "--models", "models", "--port", 0, "--nodes", 2, "--set", "steps=2")
    found = entries(done.out)
    assert (done.status, done.out.splitlines()[-1]) == (1, "3 problems."), done.out
    for name in ("a (sd)", "c (sd)"):
        assert found[name][0] == "ok"
        assert found[name][1].startswith("draws 64x64 at 2 steps in ")
        assert ", and loads in " in found[name][1]
        assert " MB of weights, " in found[name][1] and " of RAM while drawing" in found[name][1]
    assert found["broken"][0] == found[r"cut\x1b[2J"][0] == found["GPU"][0] == "PROBLEM"
    assert "RTX 3060 with driver 550.54" in found["GPU"][1] and "To do: " in found["GPU"][1]
    assert "Nodes node-0, node-1: " in done.out
    assert "diffusers 0." in done.out and "GB free" in done.out


def test_servers_are_tried_and_left_as_found_and_no_secret_is_shown(amco, tmp_path, monkeypatch):
    monkeypatch.setenv("AMCO_API_KEY", "the-services-key")
    (tmp_path / "key").write_text(f"me:{PASSWORD}\n")
    with (
        StandIn(("good", "black", "failing"), f"me:{PASSWORD}").start() as server,
        StandIn() as off,
    ):

        def tamper(images, body):
            if server.current == "black":
                return [Image.new("RGB", image.size) for image in images]
            return None if server.current == "failing" else images  # its error quotes the password

        server.tamper = tamper
        up = {"name": "up", "remote": server.url, "remote_key_file": "key"}
        file = service_file(tmp_path, up, {"name": "off", "remote": f"{off.url}/private-path"})
        done = amco("doctor", file, "--verbose")
        assert server.current == "good"
    up, off = (entries(part) for part in done.out.split("Node off"))
    assert up["server"][1].startswith("AUTOMATIC1111")
    assert [mark for mark, _ in up.values()][-3:] == ["ok", "PROBLEM", "PROBLEM"]
    assert up["black"][1].startswith("its picture is all black")
    assert "it answered 500" in up["failing"][1]
    assert "does not answer" in off["server"][1] and "--listen" in off["server"][1]
    assert done.status == 1
    token = base64.b64encode(f"me:{PASSWORD}".encode()).decode()
    for secret in ("hunter2", token, "the-services-key", "private-path", "a picture"):
        assert secret not in done.out + done.err


def test_a_server_that_hangs_is_given_up_and_not_asked_for_more(amco, tmp_path):
    with StandIn(("first", "second")).start() as server, server.gpu:
        done = amco(
            "doctor", service_file(tmp_path, {"name": "pc", "remote": server.url}), "--timeout", 2
        )
    found = entries(done.out)
    assert found["first"][1].startswith("it made no progress for 2 s while ")
    assert found["second"] == ("not tried", "the server is still busy with the last one")
    assert (done.status, server.switches) == (1, 0)


def test_a_crash_and_a_kill_each_cost_one_model_and_ctrl_c_leaves_nothing(tmp_path):
    with StandIn(("a", "b", "c")).start() as server, server.gpu:
        file = service_file(tmp_path, {"name": "pc", "remote": server.url})
        with Background(*AMCO, "doctor", file, env=own_environment()) as doctor:

            def child_at_call(count):
                eventually(lambda: len(server.bodies) == count)
                (child,) = doctor.process.children()
                return child

            child_at_call(1).send_signal(signal.SIGSEGV)
            child_at_call(2).kill()
            last_child = child_at_call(3)
            doctor.process.send_signal(signal.SIGINT)
            assert doctor.process.wait(60) == 130
            assert not alive(last_child)
            found = entries(doctor.output)
    assert found["a"][1].startswith("its process crashed while drawing (Segmentation fault)")
    assert "| File " in found["a"][1]
    assert found["b"][1].startswith("its process was killed while drawing")
    assert "when RAM runs out" in found["b"][1]


def test_a_server_gets_its_own_model_back_after_a_crash(tmp_path):
    with StandIn(("own", "other")).start() as server:
        file = service_file(tmp_path, {"name": "pc", "remote": server.url})

        def kill_at_the_other_model(images, body):
            if server.current == "other":
                doctor.process.children()[0].kill()
            return images

        server.tamper = kill_at_the_other_model
        with Background(*AMCO, "doctor", file, env=own_environment()) as doctor:
            assert doctor.process.wait(60) == 1
        assert server.current == "own"


def test_in_a_cluster_it_tries_this_node_and_names_the_others(amco, tmp_path):
    children = psutil.Process().children()
    done = amco("doctor", service_file(tmp_path, "far", EMULATED), "--name", "fake")
    found = entries(done.out)
    assert found["emulated (emulated)"][0] == "ok"
    assert found["far"] == ("not tried", "run this command there, with --name far")
    assert (done.status, done.out.splitlines()[-1]) == (
        0,
        "All that was tried is well. 2 not tried.",
    )
    assert psutil.Process().children() == children


def test_every_bad_setting_is_reported_in_one_run(amco, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        flags = ["--port", busy.getsockname()[1], "--policy", "best", "--only", "absent"]
        flags += ["--api-key-file", "sk-typed-by-mistake", "--log-dir", "service.yaml/log"]
        done = amco("doctor", service_file(tmp_path, EMULATED), *flags)
    problems = [subject for subject, (mark, _) in entries(done.out).items() if mark == "PROBLEM"]
    assert (done.status, problems) == (1, ["API key", "policy", "port", "folders", "absent"])
    assert "sk-typed" not in done.out


@pytest.mark.parametrize(
    "setting",
    [
        "nodes=http://me:hunter2@pc:7860",
        "nodes=[{name: pc, remote: 'me:hunter2@pc'}]",
        "steps=me:hunter2@pc",
        "nodes=[https://hunter2.example]",
        "nodes=[{name: a, remote: pc/hunter2}, {name: b, remote: pc/hunter2}]",
    ],
)
def test_settings_that_cannot_be_read_are_one_line_with_no_secret(amco, setting):
    assert "hunter2" not in amco("doctor", "--set", setting).mistake()
