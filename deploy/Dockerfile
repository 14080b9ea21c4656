# From the repository's root: docker build -f deploy/Dockerfile -t streamrm:0.2.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY requirements/runtime.lock requirements/
RUN python -m venv /opt/streamrm \
    && /opt/streamrm/bin/pip install --no-cache-dir --no-deps -r requirements/runtime.lock
COPY pyproject.toml README.md ./
COPY streamrm streamrm
COPY deploy/entrypoint.sh /opt/streamrm/bin/entrypoint
RUN /opt/streamrm/bin/pip install --no-cache-dir --no-deps . \
    && NUMBA_CACHE_DIR=/opt/streamrm/kernels sh /opt/streamrm/bin/entrypoint --compile

FROM python:3.11-slim-bookworm
COPY --from=build /opt/streamrm /opt/streamrm
# With service.data_dir in /var/lib/streamrm, nothing is written outside it and /tmp.
ENV PATH=/opt/streamrm/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/streamrm/cache/numba \
    MPLCONFIGDIR=/var/lib/streamrm/cache/matplotlib
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/streamrm streamrm
USER 10001:10001
WORKDIR /var/lib/streamrm
RUN mkdir scene
VOLUME /var/lib/streamrm
EXPOSE 8470
HEALTHCHECK --start-period=5m \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8470/readyz')"]
ENTRYPOINT ["sh", "/opt/streamrm/bin/entrypoint"]
CMD ["run", "--config", "/etc/streamrm/streamrm.toml"]
