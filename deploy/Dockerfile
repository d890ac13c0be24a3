# From the project's root: docker build --file deploy/Dockerfile --tag posl:0.1.0 .

# The full image has compilers, for platforms on which a dependency has no wheel.
FROM python:3.11.14-bookworm AS build
COPY . /source
RUN python -m venv /opt/posl \
 && /opt/posl/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

FROM python:3.11.14-slim-bookworm
# LightGBM needs OpenMP.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends libgomp1 \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --user-group --home-dir /data --create-home posl
COPY --from=build /opt/posl /opt/posl
ENV PATH=/opt/posl/bin:$PATH NUMBA_CACHE_DIR=/data/kernels
USER 10001:10001
WORKDIR /data
# They serve processors like the one that builds the image. On another kind, a container compiles once.
RUN python -m posl.precompile
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s --retries=3 CMD ["python", "-c", \
    "import http.client as h; c = h.HTTPConnection('127.0.0.1:9464'); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["posl"]
CMD ["worker", "--data=/data/state", "--metrics-port=9464"]
