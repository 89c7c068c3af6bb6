"""Lines on stderr that say how far a benchmark has come. Its results go to stdout.

They are plain lines, since a bar that redraws itself would take time from what is measured.
"""

import contextlib
import multiprocessing
import sys
import threading
import time

COUNT_EVERY_S = 10
CLOCK_EVERY_S = 30


def note(text):
    print(text, file=sys.stderr, flush=True)


def counted(what, items, total=None):
    """Yield the items, and say between them how many are done. `total` is for an iterator."""
    total = len(items) if total is None else total
    note(f"{what}: 0/{total}")
    noted_at = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - noted_at > COUNT_EVERY_S:
            note(f"{what}: {done}/{total}")
            noted_at = time.monotonic()


@contextlib.contextmanager
def clocked(what):
    """For one long step with nothing to count: say how long it has taken so far."""
    started_at = time.monotonic()
    is_done = threading.Event()

    def tell_the_time():
        while not is_done.wait(CLOCK_EVERY_S):
            note(f"{what}: {time.monotonic() - started_at:.0f} s so far")

    note(what)
    threading.Thread(target=tell_the_time, daemon=True).start()
    try:
        yield
    finally:
        is_done.set()


def on_every_core(what, function, runs):
    """The result of `function(*run)` for each run, in order."""
    with multiprocessing.Pool() as pool:
        pending = [pool.apply_async(function, run) for run in runs]
        return [result.get() for result in counted(what, pending)]
