# docker build -t liftedfem .
# mkdir -p out && docker run --rm -v "$PWD/out:/out" liftedfem demo wheel
ARG BASE=debian:trixie-slim
FROM ${BASE}

# The wheel of DOLFINx exists for one architecture, and uv would silently leave it out on others.
RUN [ "$(uname -m)" = x86_64 ] || { echo "This image is for x86_64, not $(uname -m). Build and run" \
    "it with --platform linux/amd64, which is emulated and slow, or install liftedfem beside" \
    "conda-forge's fenics-dolfinx, as docs/reference/installing.md shows." >&2; exit 1; }

# FFCx compiles forms with gcc at run time, and pyvista draws off screen through EGL.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev libegl1 libgl1 libgl1-mesa-dri python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH \
    UV_PROJECT_ENVIRONMENT=/opt/venv \
    UV_NO_CACHE=1 \
    UV_COMPILE_BYTECODE=1 \
    XDG_CACHE_HOME=/var/cache/liftedfem \
    NUMBA_CACHE_DIR=/var/cache/liftedfem/numba \
    PYVISTA_OFF_SCREEN=true

# The dependencies have a layer of their own, which a change of the source leaves alone.
WORKDIR /opt/liftedfem
COPY pyproject.toml uv.lock ./
RUN python3 -m venv /opt/uv \
    && /opt/uv/bin/pip install --no-cache-dir uv \
    && /opt/uv/bin/uv sync --frozen --no-install-project \
        --extra wheels --extra notebooks --extra graphs --extra geo

COPY . .
RUN /opt/uv/bin/uv sync --locked --inexact \
    && python -m compileall -q liftedfem \
    && install -D -m 644 docker/jupyter.json /etc/jupyter/jupyter_server_config.json \
    && mkdir /out \
    && docker/entrypoint python docker/compile-ahead.py \
    && rm -r /tmp/home-0 \
    && chmod -R a+rX /opt/liftedfem \
    && chmod -R a+rwX /out /var/cache/liftedfem

# From here the default result folder, out, is the mounted one.
WORKDIR /
EXPOSE 8888
ENTRYPOINT ["/opt/liftedfem/docker/entrypoint"]
CMD ["--help"]
