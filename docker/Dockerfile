# Build from the top folder: docker build -f docker/Dockerfile -t rtrecover .
# For arm64, or to start from the official image: --build-arg BASE=dolfinx/dolfinx:v0.11.0
ARG BASE=debian:trixie-slim
FROM ${BASE}

# A base that has DOLFINx is used as it is. Any other gets Python, a compiler and the wheels.
RUN if ! python3 -c 'import dolfinx' 2>/dev/null; then \
        apt-get update \
        && apt-get install -y --no-install-recommends ca-certificates gcc python3-dev python3-venv \
        && rm -rf /var/lib/apt/lists/* \
        && python3 -m venv /opt/venv; \
    fi
ENV PATH=/opt/venv/bin:$PATH

COPY pyproject.toml README.md LICENSE /opt/rtrecover/
COPY rtrecover /opt/rtrecover/rtrecover
# Behind a proxy, pass its certificates: --secret id=ca,src=FILE
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && python3 -m pip install --no-cache-dir matplotlib \
        "/opt/rtrecover$([ -d /opt/venv ] && echo '[wheels]')"

# Any user may run the image, so the caches are open to all.
ENV XDG_CACHE_HOME=/var/cache/user MPLCONFIGDIR=/var/cache/user/matplotlib RTRECOVER_RESULTS=/work
COPY docker/entrypoint docker/precompile.py /opt/rtrecover/docker/
RUN /opt/rtrecover/docker/entrypoint python3 /opt/rtrecover/docker/precompile.py \
    && NUMBA_CPU_NAME=generic python3 /opt/rtrecover/docker/precompile.py \
    && useradd --create-home runner \
    && mkdir /work \
    && chmod -R a+rwX /var/cache/user /work

COPY demos /opt/rtrecover/demos
USER runner
WORKDIR /work
ENTRYPOINT ["/opt/rtrecover/docker/entrypoint"]
CMD ["python3", "/opt/rtrecover/demos/quickstart.py"]
