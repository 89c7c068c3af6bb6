"""What AUTOMATIC1111 keeps once for its one user, kept for each caller."""

from collections import OrderedDict
from dataclasses import dataclass, field

from fastapi import Request

from amco_ray.service.http.guard import credentials
from amco_ray.service.station.delivery import Delivery, Finished

_MOST_CALLERS = 1024


@dataclass(eq=False)
class Work:
    count: int
    delivery: Delivery | None = None
    finished: list[Finished] = field(default_factory=list)
    interrupted: bool = False

    def interrupt(self) -> None:
        self.interrupted = True
        if self.delivery:
            self.delivery.close()

    def progress(self) -> tuple[float, float]:
        """The share that is done, by its images or by its forecast, and the seconds left."""
        if not self.delivery:
            return 0.01, 0.0
        age_s, whole_s = self.delivery.live.age_s, self.delivery.live.plan.makespan_s
        share = max(len(self.finished) / self.count, age_s / whole_s, 0.01)
        return min(share, 0.99), max(whole_s - age_s, 0.0)


@dataclass
class Caller:
    name: str
    model: str | None = None
    works: list[Work] = field(default_factory=list)


class Callers:
    def __init__(self) -> None:
        self._known: OrderedDict[str, Caller] = OrderedDict()

    def of(self, request: Request) -> Caller:
        """A caller is an address, and the user name of Basic auth if there is one."""
        user = credentials(request.headers).user[:200]
        name = f"{user} at {request.client.host if request.client else ''}".strip()
        caller = self._known.setdefault(name, Caller(name))
        self._known.move_to_end(name)
        if len(self._known) > _MOST_CALLERS:
            self._known.popitem(last=False)
        return caller
