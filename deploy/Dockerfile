# From the repository's root: docker build -f deploy/Dockerfile -t streamrm:0.1.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY requirements/runtime.lock requirements/
RUN python -m venv /opt/streamrm \
    && /opt/streamrm/bin/pip install --no-cache-dir --no-deps -r requirements/runtime.lock
COPY pyproject.toml README.md ./
COPY streamrm streamrm
RUN /opt/streamrm/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/streamrm /opt/streamrm
# With service.data_dir in /var/lib/streamrm, nothing is written outside it and /tmp.
ENV PATH=/opt/streamrm/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/streamrm/cache/numba \
    MPLCONFIGDIR=/var/lib/streamrm/cache/matplotlib
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/streamrm streamrm
USER 10001:10001
WORKDIR /var/lib/streamrm
# A new Docker volume starts as a copy of the folder, with the kernels compiled here.
RUN mkdir scene && python -c "from streamrm.estimation.tracker.warmup import load_kernels; load_kernels()"
VOLUME /var/lib/streamrm
EXPOSE 8470
HEALTHCHECK --start-period=5m \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8470/readyz')"]
ENTRYPOINT ["streamrm"]
CMD ["run", "--config", "/etc/streamrm/streamrm.toml"]
