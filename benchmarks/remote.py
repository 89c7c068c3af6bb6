"""What a remote worker adds to a batch that takes a second, against calling its server directly."""

import base64
import json
import time

import httpx
import numpy as np

from benchmarks.progress import counted
from tests.builders import noise, saved
from tests.commands import Serving
from tests.service.worker.stand_in import StandIn


class OneSecond(StandIn):
    """Its images are noise of 512 × 512, the largest PNG of that size, encoded ahead of time."""

    image = base64.b64encode(saved(noise(512, 512))).decode()

    def _draw(self, body, authorization):
        time.sleep(body["steps"] * body["batch_size"] / 20)
        return 200, {"images": [self.image] * body["batch_size"], "parameters": body, "info": ""}


def main():
    with OneSecond().start() as server:
        nodes = json.dumps([{"name": "pc", "remote": server.url}])
        with Serving("--set", f"nodes={nodes}") as service, httpx.Client(trust_env=False) as http:
            time.sleep(12)  # an idle worker times itself once more
            calls = [
                (f"{server.url}/sdapi/v1/txt2img", {"steps": 20, "batch_size": 1}),
                (f"{service.url}/v1/images/generations", {"prompt": "x"}),
            ]
            times = []
            for url, body in counted("Requests", calls * 12):
                started = time.perf_counter()
                http.post(url, json=body).raise_for_status().json()
                times.append(time.perf_counter() - started)
    direct_s, pooled_s = np.reshape(times, (-1, 2)).T
    added = np.median(pooled_s / direct_s) - 1
    print(f"directly {np.median(direct_s):.3f} s; the service adds {added:.1%}")


if __name__ == "__main__":
    main()
