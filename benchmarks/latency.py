"""What the service adds to a request, beside a bare Serve ingress that calls one deployment."""

import socket
import time

import httpx
import numpy as np

from amco_ray.runtime.session import ray_session
from amco_ray.runtime.verbosity import set_verbosity
from amco_ray.service.config import load_service
from amco_ray.service.deploy.embedded import embedded_service
from benchmarks.progress import counted


def start_bare():
    from ray import serve

    quiet = {"ray_actor_options": {"num_cpus": 0}, "logging_config": {"enable_access_log": False}}

    @serve.deployment(**quiet)
    class Echo:
        async def __call__(self, body):
            return body

    @serve.deployment(**quiet)
    class Ingress:
        def __init__(self, echo):
            self.echo = echo

        async def __call__(self, request):
            return await self.echo.remote(await request.json())

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    serve.start(http_options={"host": "127.0.0.1", "port": port})
    serve.run(Ingress.bind(Echo.bind()), name="bare")
    return f"http://127.0.0.1:{port}"


def main():
    set_verbosity(False)
    nodes = [{"name": f"n{j}", "emulate": {"per_image_s": 1e-6}} for j in range(5)]
    with ray_session(), httpx.Client(trust_env=False) as http:
        urls = {"bare Serve": start_bare()}
        with embedded_service(load_service(port=0, nodes=nodes)) as stations:
            urls["amco-ray"] = f"{stations[0].url}/v1/images/generations"
            times = {name: [] for name in urls}
            for name in counted("Requests", [*urls] * 400):
                time.sleep(0.03)
                started = time.perf_counter()
                http.post(urls[name], json={"prompt": "x"}).raise_for_status()
                times[name].append(1000 * (time.perf_counter() - started))
    bare_ms, own_ms = (np.median(each) for each in times.values())
    print(f"bare Serve {bare_ms:.1f} ms, amco-ray {own_ms:.1f} ms, ratio {own_ms / bare_ms:.2f}")


if __name__ == "__main__":
    main()
