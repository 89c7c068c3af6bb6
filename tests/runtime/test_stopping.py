"""A stop signal ends a command, whatever it is doing, and leaves no process behind."""

import os
import signal
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from tests.commands import (
    AMCO,
    Background,
    Serving,
    alive,
    eventually,
    own_environment,
    plain_http,
    signal_another_thread,
)

STOP_SIGNALS = [signal.SIGTERM, signal.SIGINT, signal.SIGHUP]
# Runs the real entry point, with a test's own code as the body of the command.
PROGRAM = """
import contextlib, ctypes, os, signal, subprocess, threading, time
import amco_ray.cli.main

def say(text):
    print(text, flush=True)

def command(arguments):
    threading.Thread(target=time.sleep, args=(600,), daemon=True).start()
{body}

amco_ray.cli.main.run = command
amco_ray.cli.main.main()
"""


def command(body, prefix=()):
    """Start `amco` with this Python code in place of a command, behind any `prefix` program."""
    indented = textwrap.indent(textwrap.dedent(body), "    ")
    # If the tests themselves run under nohup, the command must not inherit that.
    prefix = ["env", "--default-signal=HUP", *prefix]
    return Background(*prefix, sys.executable, "-c", PROGRAM.format(body=indented))


def wait_until_asleep(running):
    """A main thread that is still running Python would notice any thread's signal by itself."""
    running.wait_for("ready|Ctrl-C stops")
    eventually(lambda: running.process.status() == psutil.STATUS_SLEEPING)


@pytest.mark.parametrize("number", STOP_SIGNALS)
@pytest.mark.parametrize("wait", ["time.sleep(600)", "threading.Event().wait()"])
def test_a_signal_to_another_thread_wakes_the_main_one(number, wait):
    body = f"""
        try:
            say("ready")
            {wait}
        finally:
            say("cleaned up")
    """
    with command(body) as running:
        wait_until_asleep(running)
        signal_another_thread(running.process, number)
        assert running.process.wait(20) == 130
        assert running.output == "ready\ncleaned up\n"


SWALLOWERS = {
    "a library": """
        with contextlib.suppress(BaseException):
            signal.raise_signal(signal.SIGINT)
    """,
    "a destructor": """
        class Doomed:
            def __del__(self):
                signal.raise_signal(signal.SIGINT)
        Doomed()
    """,
    "a library's own handler": """
        signal.signal(signal.SIGINT, lambda *_: None)
        signal.raise_signal(signal.SIGINT)
    """,
    "another error": """
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError from None
    """,
}


@pytest.mark.parametrize("swallower", SWALLOWERS)
def test_an_interrupt_that_is_swallowed_still_stops_it_quietly(swallower):
    with command(textwrap.dedent(SWALLOWERS[swallower]) + "time.sleep(600)") as running:
        assert running.process.wait(20) == 130
        assert running.output == ""


def test_cleaning_up_is_not_interrupted_by_the_same_stop():
    body = """
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGHUP)
            time.sleep(0.6)
            say("cleaned up")
    """
    with command(body) as running:
        assert running.process.wait(20) == 130
        assert running.output == "cleaned up\n"


def test_a_second_signal_ends_a_slow_stop_and_leaves_nothing():
    body = """
        from amco_ray.runtime.stopping import scratch_folder, stop_may_take
        with scratch_folder() as folder, stop_may_take(600):
            subprocess.Popen(["sleep", "600"])
            try:
                signal.raise_signal(signal.SIGTERM)
            finally:
                say(f"stopping {folder}")
                time.sleep(600)
    """
    with command(body) as running:
        folder = Path(running.wait_for(r"stopping (\S+)\n")[1])
        _, child = running.family()
        eventually(lambda: running.process.terminate() or running.process.poll(), every_s=0.3)
        assert running.process.returncode == 130
        assert not alive(child)
        assert not folder.exists()


def test_a_command_that_is_stuck_in_native_code_is_ended_by_force():
    body = """
        amco_ray.runtime.stopping._PATIENCE_S = 0.5
        subprocess.Popen(["sleep", "600"])
        libc, mutex = ctypes.CDLL(None), ctypes.create_string_buffer(64)
        libc.pthread_mutex_lock(mutex)
        say("ready")
        libc.pthread_mutex_lock(mutex)
    """
    with command(body) as running:
        wait_until_asleep(running)
        _, child = running.family()
        running.process.terminate()
        assert running.process.wait(20) == 130
        assert "ended by force" in running.output
        assert not alive(child)


def test_a_process_that_is_orphaned_during_the_stop_is_ended_too():
    body = """
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            subprocess.run("sleep 600 & echo $!", shell=True)
    """
    with command(body) as running:
        assert running.process.wait(20) == 130
        pid = int(running.output)
        assert not psutil.pid_exists(pid) or not alive(psutil.Process(pid))


def test_under_nohup_a_closed_terminal_stops_nothing():
    body = """
        signal.raise_signal(signal.SIGHUP)
        return 7
    """
    with command(body, prefix=["nohup"]) as running:
        assert running.process.wait(20) == 7


def test_handlers_are_on_before_the_commands_are_imported():
    program = """
import signal, sys
sys.addaudithook(
    lambda event, details: event == "import" and details[0] == "typer"
    and signal.raise_signal(signal.SIGINT)
)
import amco_ray.__main__
"""
    with Background(sys.executable, "-c", program) as running:
        assert running.process.wait(20) == 130
        assert running.output == ""


def test_a_node_that_waits_for_its_head_stops(tmp_path):
    environment = own_environment(RAY_AUTH_TOKEN="0" * 64)
    flags = ["--address", "127.0.0.1:0", "--state-dir", tmp_path]
    with Background(*AMCO, "node", *flags, env=environment) as node:
        node.wait_for("still trying")
        node.ends_cleanly_on_sigterm()


def test_serve_stops_whichever_thread_gets_the_signal_and_finishes_its_request():
    nodes = "nodes=[{name: a, emulate: {per_image_s: 1}}]"
    with Serving("--set", nodes) as serving, ThreadPoolExecutor() as pool:
        wait_until_asleep(serving)
        url = serving.url
        body = {"prompt": "x", "n": 4}
        reply = pool.submit(
            plain_http, "POST", f"{url}/v1/images/generations", json=body, timeout=60
        )
        eventually(
            lambda: plain_http("GET", f"{url}/v1/cluster").json()["nodes"][0]["backlog_images"]
        )
        ray_groups = {os.getpgid(process.pid) for process in serving.process.children()}
        serving.ends_cleanly_after(lambda: signal_another_thread(serving.process, signal.SIGTERM))
        assert len(reply.result().json()["data"]) == 4
    assert os.getpgrp() not in ray_groups  # or a closed terminal would end Ray ahead of the request


def test_a_child_that_a_shell_left_to_the_command_is_spared():
    body = """
        subprocess.Popen(["sleep", "601"])
        say("ready")
        time.sleep(600)
    """
    with command(body, prefix=["sh", "-c", 'sleep 602 & exec "$@"', "sh"]) as running:
        wait_until_asleep(running)
        children = {child.cmdline()[-1]: child for child in running.process.children()}
        running.process.terminate()
        running.process.wait(20)
        survivors = [name for name, child in children.items() if alive(child)]
        running.signal_all(signal.SIGKILL, children.values())
    assert (len(children), survivors) == (2, ["602"])
