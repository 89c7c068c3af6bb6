"""A station's scheduler over workers' queues, with no network between them."""

import numpy as np

from amco_ray.core.scheduler import Scheduler


class RecordingTransport:
    """A transport that only keeps what the scheduler gives it."""

    def __init__(self):
        self.sent = []
        self.recalled = []
        self.cancelled = []
        self.suggested_to = []  # workers' indices

    def send(self, batch):
        self.sent.append(batch)

    def recall(self, batch):
        self.recalled.append(batch)

    def cancel(self, batch):
        self.cancelled.append(batch)

    def suggest(self, worker, shape):
        self.suggested_to.append(worker)


def station_over(*queues):
    """A scheduler that has each queue's inventory and its report at time 0, and its transport."""
    transport = RecordingTransport()
    scheduler = Scheduler(0, len(queues), transport, np.random.default_rng(0))
    for worker, queue in enumerate(queues):
        scheduler.cluster.set_inventory(worker, queue.inventory)
        scheduler.on_report(worker, queue.report(0), 0)
    return scheduler, transport
