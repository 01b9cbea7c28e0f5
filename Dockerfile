FROM debian:13.1-slim

# This Python only runs the installer. The environment has its own, and the compiler.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 python3-pip \
    && rm -rf /var/lib/apt/lists/*

# The package is installed as editable, so a change of its source reuses the environment's layer.
# The build backend needs a file in it.
COPY environment.yml pyproject.toml README.md LICENSE /opt/basix-pyramid/
COPY requirements/bootstrap.txt requirements/runtime.txt /opt/basix-pyramid/requirements/
COPY scripts/create-environment scripts/install_environment.py /opt/basix-pyramid/scripts/
RUN install -D /dev/null /opt/basix-pyramid/basix_pyramid/__init__.py \
    && XDG_CACHE_HOME=/opt/cache /opt/basix-pyramid/scripts/create-environment /opt/venv \
    && rm -rf /opt/cache

ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin:/usr/sbin
COPY basix_pyramid /opt/basix-pyramid/basix_pyramid
COPY meshes /opt/basix-pyramid/meshes
COPY demos /opt/basix-pyramid/demos
RUN python -m compileall -q /opt/basix-pyramid/basix_pyramid \
    && useradd --create-home --uid 1000 fenics \
    && install -d -o fenics /work

# Caches go where any user may write, so that `docker run --user` works too.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
USER fenics
WORKDIR /work
CMD ["basix-pyramid", "solve", "/opt/basix-pyramid/meshes/heatsink.msh", "--degree=3", \
    "--source=chip=100", "--diffusivity=1", "--diffusivity=chip=0.3", "--robin=air=2", \
    "--output=heatsink.vtu", "--plot=heatsink.png", "--cut=y=0.5"]
