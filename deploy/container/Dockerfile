# From the repository's root: docker build -f deploy/container/Dockerfile -t tailwatch .
FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY daemon daemon
COPY engine engine
RUN python -m venv /opt/tailwatch
RUN /opt/tailwatch/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/tailwatch /opt/tailwatch
RUN install -d -o 10001 -g 10001 /var/lib/tailwatch
ENV PATH=/opt/tailwatch/bin:$PATH \
    TAILWATCH_LISTEN=0.0.0.0:9753 \
    TAILWATCH_STATE_DIR=/var/lib/tailwatch \
    NUMBA_CACHE_DIR=/var/lib/tailwatch/cache \
    MPLCONFIGDIR=/var/lib/tailwatch/cache
USER 10001:10001
VOLUME /var/lib/tailwatch
EXPOSE 9753
HEALTHCHECK --start-period=30s CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9753/healthz', timeout=5)"]
ENTRYPOINT ["tailwatch"]
CMD ["run"]
