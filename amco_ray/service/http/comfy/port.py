"""A station's second port, on which the service is one ComfyUI."""

from amco_ray.service.http.comfy.app import build_comfy_app
from amco_ray.service.http.comfy.websocket import MAX_MESSAGE_BYTES
from amco_ray.service.http.listener import Listener
from amco_ray.service.station.comfy_front.front import ComfyFront
from amco_ray.service.station.jobs.local import LocalJobs
from amco_ray.service.station.station import Station

_STOP_S = 10  # its prompts are jobs, so only a transfer is cut short by a stop


class ComfyPort:
    """The ComfyUI port: its listener, and the front behind that.

    It must be made before the station has heard of any worker, or the front would miss that
    worker's profile.
    """

    def __init__(self, listener: Listener, station: Station, jobs: LocalJobs) -> None:
        self.listener = listener
        self.front = ComfyFront(station, jobs)

    def start(self, key_digest: str | None) -> None:
        self.listener.start(build_comfy_app(self.front, key_digest), MAX_MESSAGE_BYTES)

    async def stop(self) -> None:
        await self.listener.stop(_STOP_S)
        await self.front.close()
