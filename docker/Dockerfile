# From the root of the repository:
#   docker build -f docker/Dockerfile -t d2p2-tune:cuda .
#   docker build -f docker/Dockerfile -t d2p2-tune:cpu --build-arg VARIANT=cpu .
#   docker build -f docker/Dockerfile -t d2p2-tune:cuda126 --build-arg VARIANT=cuda126 .
ARG VARIANT=cuda

FROM python:3.11.14-slim-bookworm AS common
# The convolution kernel is compiled on first use, for the node's own processor. So are those that torch hands
# to Triton, which also need Python's headers and a home folder to write to. This image has both.
# Debian withdraws a libc once it has patched it, so that pin ends at the release.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc=4:12.2.0-3 "libc6-dev=2.36-*" \
    && rm -rf /var/lib/apt/lists/*
COPY docker/pins /pins
RUN pip install --no-cache-dir --no-deps -r /pins/common.txt

# torch's wheels bring CUDA 13 with them, so the host needs only NVIDIA's driver, 580 or later, and a Turing card
# or later.
FROM common AS cuda
RUN pip install --no-cache-dir --no-deps -r /pins/cuda.txt -r /pins/torch.txt
# Where some Kubernetes services mount the driver.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

# For drivers from 525 on, and cards from Maxwell to Hopper. uv knows where PyTorch keeps its other builds.
FROM common AS cuda126
RUN pip install --no-cache-dir uv==0.13.15 \
    && uv pip install --system --no-cache --compile-bytecode --torch-backend cu126 -c /pins/common.txt \
        -r /pins/torch.txt \
    && pip uninstall -y uv
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

FROM common AS cpu
RUN pip install --no-cache-dir uv==0.13.15 \
    && uv pip install --system --no-cache --no-deps --compile-bytecode --torch-backend cpu -r /pins/torch.txt \
    && pip uninstall -y uv

# VARIANT names one of the stages above, which have no tags.
# hadolint ignore=DL3006
FROM ${VARIANT}
COPY . /src
RUN pip install --no-cache-dir --no-deps --no-build-isolation /src && pip check
RUN useradd --uid 1000 --user-group --create-home d2p2 && install -d -o d2p2 -g d2p2 /sweeps

# What `d2p2 node` sets, for KubeRay's own `ray start`. tuner/cluster/start_hook.py gives the reasons.
ENV RAY_START_HOOK=tuner.cluster.start_hook.make_private \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=nowhere \
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0
ENV HOME=/home/d2p2 \
    D2P2_RUNS=/sweeps
USER 1000:1000
WORKDIR /home/d2p2
ENTRYPOINT ["d2p2"]
CMD ["--help"]
