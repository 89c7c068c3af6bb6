# From the repository's root: docker build -f cluster/Dockerfile -t amco-ray:0.3.0 .
# PyPI's torch for x86-64 brings its own CUDA libraries. For Jetsons, see docs/remote.md.
FROM python:3.11-slim

# KubeRay's probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY amco_ray /src/amco_ray
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src && rm -rf /src

RUN useradd --create-home --uid 1000 amco
USER 1000
WORKDIR /home/amco
# With this file at home, a head that KubeRay starts does not query cloud metadata addresses.
RUN mkdir -m 700 .cache state && echo 'provider: {type: local}' > ray_bootstrap_config.yaml
ENV RAY_USAGE_STATS_ENABLED=0 AMCO_STATE_DIR=/home/amco/state

EXPOSE 8000
CMD ["amco", "serve", "--host", "0.0.0.0"]
