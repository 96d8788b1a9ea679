# Build from the repository's root: docker build --file deploy/Dockerfile --tag commonpool .
# The base needs libstdc++, and glibc since the embedded Redis has no build for musl.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
WORKDIR /src
COPY requirements/runtime.txt requirements/
RUN python -m venv --without-pip /opt/commonpool \
    && python -m pip --python /opt/commonpool/bin/python install --no-cache-dir \
        --require-hashes --no-deps --only-binary :all: --requirement requirements/runtime.txt
COPY LICENSE README.md pyproject.toml ./
COPY client_sdk/commonpool client_sdk/commonpool
COPY broker/commonpool_broker broker/commonpool_broker
RUN python -m pip --python /opt/commonpool/bin/python install --no-cache-dir --no-deps .

FROM ${BASE}
LABEL org.opencontainers.image.title="Commonpool" org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /opt/commonpool /opt/commonpool
# Group 0 may write too, for platforms that run an image under a user id of their own choosing.
RUN install -d -o 10001 -g 0 -m 0770 /var/lib/commonpool
ENV PATH=/opt/commonpool/bin:$PATH \
    COMMONPOOL_LISTEN=0.0.0.0:7470 \
    COMMONPOOL_METRICS=0.0.0.0:7471 \
    COMMONPOOL_DATA_DIR=/var/lib/commonpool
USER 10001:10001
EXPOSE 7470 7471 7472
HEALTHCHECK --interval=10s --timeout=5s --start-period=20s CMD ["python", "-c", \
    "import http.client, os; port = os.environ['COMMONPOOL_METRICS'].rpartition(':')[2]; web = http.client.HTTPConnection('127.0.0.1', int(port)); web.request('GET', '/healthz'); raise SystemExit(web.getresponse().status != 200)"]
ENTRYPOINT ["commonpool"]
# A flag and not a variable, so that a command of your own, or the chart's, opens the port only if it
# asks to.
CMD ["serve", "--http=0.0.0.0:7472"]
