# PyPI's torch brings its own CUDA libraries, so the host needs only NVIDIA's driver and container
# toolkit:  docker run --gpus all --user "$(id -u)" -v "$PWD:/runs" fedlangevin experiment=mnist
FROM python:3.11-slim

# The compiler is for the engine that runs small networks on a CPU.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /source/
COPY configs /source/configs
COPY fedlangevin /source/fedlangevin
RUN pip install --no-cache-dir /source && rm -r /source

RUN useradd --create-home --uid 1000 researcher && install -d -o researcher /runs
USER researcher
WORKDIR /runs
# These let the image run under any --user.
ENV USER=researcher XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
ENTRYPOINT ["fedlangevin"]
