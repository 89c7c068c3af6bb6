"""Running `amco` and other programs as a user would."""

import contextlib
import ctypes
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import httpx
import psutil
import pytest

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
AMCO = [sys.executable, "-m", "amco_ray"]


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def mistake(self):
        """The error, once it is known to be one line with status 2."""
        assert (self.status, self.out) == (2, "")
        (line,) = [line for line in self.err.splitlines() if ": read " not in line]
        return line


def require(condition, what):
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def tool(*names):
    path = next(filter(None, map(shutil.which, names)), None)
    require(path, names[0])
    return path


def plain_http(method, url, **options):
    """httpx would load the root certificates for each call, and a poll would take half a core."""
    return httpx.request(method, url, trust_env=False, verify=False, **options)


def eventually(check, timeout_s=60, every_s=0.05):
    """The first true value of `check`."""
    deadline = time.monotonic() + timeout_s
    while not (value := check()):
        assert time.monotonic() < deadline, f"still not so after {timeout_s} s: {check}"
        time.sleep(every_s)
    return value


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def signal_another_thread(process, number):
    """Signal a thread other than the main one, as the system may do with any signal."""

    def takes_it(thread):
        status = Path(f"/proc/{process.pid}/task/{thread.id}/status").read_text()
        blocked = int(re.search(r"SigBlk:\s*(\w+)", status)[1], 16)
        return thread.id != process.pid and not blocked & (1 << (number - 1))

    thread = next(filter(takes_it, process.threads()))
    assert ctypes.CDLL(None).tgkill(process.pid, thread.id, int(number)) == 0


def own_environment(**more):
    """Without the settings of the Ray that the tests share."""
    return {k: v for k, v in os.environ.items() if not k.startswith("RAY_")} | more


class Background:
    """A process whose whole family is ended on leaving, by their ids."""

    def __init__(self, *command, env=None):
        self._log = tempfile.NamedTemporaryFile()  # noqa: SIM115
        self.process = psutil.Popen(
            [str(part) for part in command],
            stdout=self._log,
            stderr=subprocess.STDOUT,
            env=env or own_environment(),
        )

    @property
    def output(self):
        return Path(self._log.name).read_text()

    def wait_for(self, pattern, timeout_s=180):
        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.output)
            assert match or not ended, self.output
            return match

        return eventually(found, timeout_s)

    def family(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            return [self.process, *self.process.children(recursive=True)]
        return []

    def signal_all(self, number, family=None):
        for process in family or self.family():
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def ends_cleanly_on_sigterm(self):
        self.ends_cleanly_after(self.process.terminate)

    def ends_cleanly_after(self, send_signal):
        family = set(self.family())
        send_signal()
        # A start that is under way goes on after the signal, and makes more processes.
        eventually(lambda: family.update(self.family()) or self.process.poll() is not None)
        assert self.process.returncode == 0
        eventually(lambda: not list(filter(alive, family)), timeout_s=5)
        assert "Traceback" not in self.output
        assert "by force" not in self.output

    def kill(self):
        self.signal_all(signal.SIGKILL, family := self.family())
        self.process.wait()
        eventually(lambda: not any(map(alive, family)))

    def __enter__(self):
        return self

    def __exit__(self, *error):
        family = self.family()
        if self.process.poll() is None:
            self.process.terminate()
            psutil.wait_procs([self.process], 30)
        self.signal_all(signal.SIGKILL, family)


class Serving(Background):
    def __init__(self, *arguments, prefix=(), env=None):
        super().__init__(*prefix, *AMCO, "serve", "--port", 0, *arguments, env=env)

    def __enter__(self):
        try:
            self.url = self.wait_for(r"Serving on (\S+)", timeout_s=400)[1]
        except BaseException:
            self.__exit__()
            raise
        return self

    @property
    def comfy_url(self):
        return re.search(r"ComfyUI is on (\S+)", self.output)[1]
