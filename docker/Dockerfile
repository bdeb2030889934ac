# From the repository's root:  docker build -f docker/Dockerfile -t online-bci .
# To serve:  docker run --rm --network host -v "$PWD/models/me.bci:/model.bci:ro" \
#                -e ONLINE_BCI_SERVE_STREAM=amp online-bci
#
# The last stage, which is the default, has serve, listen, streams and keys, for fbcsp, csp, riemann
# and auto models. "--target full" has every command, without the extras. Both run as user 10001,
# who must be able to read what you mount. Both are for x86-64, the only Linux for which pylsl's
# wheel carries liblsl.
#
# For "serve --watch", mount the model's folder: a mounted file does not follow its replacement.
#
# The health check subscribes to the daemon. It fails if the daemon is silent for 2 s or says only
# no_signal, and "docker inspect" shows why. It finds the address in ONLINE_BCI_SERVE_BIND, so set
# it there and not with --bind. If the daemon has keys, mount a client's folder too, and name it in
# ONLINE_BCI_LISTEN_KEYS.

FROM debian:bookworm-slim AS base
# Debian keeps only the newest version of a package, so a pin would soon fail.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home bci
ENV PATH=/opt/online-bci/bin:$PATH
ENTRYPOINT ["online-bci"]

FROM base AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3-pip python3-venv \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE /source/
COPY online_bci /source/online_bci
RUN pip wheel --no-cache-dir --wheel-dir /wheels /source \
    && python3 -m venv --without-pip /opt/online-bci
# These wheels are the versions that pyproject.toml allows.
ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels PIP_PYTHON=/opt/online-bci/bin/python

FROM build AS build-full
# hadolint ignore=DL3013
RUN pip install --no-cache-dir online-bci

FROM build AS build-daemon
# Serving needs none of MNE, SciPy and scikit-learn.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir numpy orjson pylsl python-osc pyzmq rich typer websockets \
    && pip install --no-cache-dir --no-deps online-bci \
    && find /opt/online-bci -type d -name tests -prune -exec rm -r {} +

FROM base AS full
COPY --from=build-full /opt/online-bci /opt/online-bci
USER 10001

FROM base AS daemon
COPY --from=build-daemon /opt/online-bci /opt/online-bci
COPY docker/health.py /opt/health.py
USER 10001
HEALTHCHECK --interval=10s --timeout=8s --start-period=20s CMD ["python", "/opt/health.py"]
CMD ["serve", "/model.bci"]
