"""The program that a `ChildProcess` runs: it answers calls until its pipe is closed."""

import contextlib
import faulthandler
import resource
import sys
import traceback
from multiprocessing.connection import Connection
from pathlib import Path

from amco_ray.doctor.findings import Fault
from amco_ray.errors import UserError
from amco_ray.service.server_client import ServerUnavailable
from amco_ray.service.worker.backends.protocol import CannotLoad

_TRACEBACK_CALLS = 5


def answer_calls(connection: Connection) -> None:
    """Build the object that the first message describes, and then run each call on it."""

    def on_progress(activity: str) -> None:
        connection.send(("progress", activity))

    build, arguments = connection.recv()
    target = build(on_progress, *arguments)
    while True:
        method, arguments = connection.recv()
        try:
            connection.send(("result", method(target, *arguments)))
        except Exception as error:
            connection.send(("fault", _fault_from(error)))


def _fault_from(error: Exception) -> Fault:
    message = " ".join(str(error).split())
    if isinstance(error, ServerUnavailable):
        return Fault("server", message)
    if isinstance(error, UserError | CannotLoad):
        return Fault("refused", message)
    if isinstance(error, MemoryError):
        return Fault("memory", message or "out of memory")
    calls = reversed(traceback.extract_tb(error.__traceback__)[-_TRACEBACK_CALLS:])
    details = tuple(f'File "{call.filename}", line {call.lineno} in {call.name}' for call in calls)
    return Fault("error", f"{type(error).__name__}: {message}", details)


def _prepare_to_crash() -> None:
    faulthandler.enable()
    # A core dump would be as large as the model, and hold any key.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(OSError):  # if RAM runs out, Linux ends this process before any other
        Path("/proc/self/oom_score_adj").write_text("1000")


if __name__ == "__main__":
    _prepare_to_crash()
    with contextlib.suppress(EOFError, ConnectionError):
        answer_calls(Connection(int(sys.argv[1])))
