import subprocess
import sys

import pytest
import redis

from tests.support.servers import any_broker, any_redis

_COMPILE = """
from streamrm.estimation.exchange import load_compiled
from streamrm.estimation.tracker.warmup import load_kernels

load_kernels(frequency=True)
load_compiled()
"""


def pytest_sessionstart(session):
    """Compiles the kernels once, so that no test waits for them and no two compile them together."""
    if not hasattr(session.config, "workerinput"):
        subprocess.run([sys.executable, "-c", _COMPILE], check=True)


@pytest.fixture
def broker(tmp_path_factory):
    """A running broker of the test's own."""
    with any_broker(tmp_path_factory.mktemp("broker")) as server:
        yield server


@pytest.fixture
def redis_server(tmp_path_factory):
    """A running, empty Redis of the test's own."""
    with any_redis(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture
def redis_client(redis_server):
    """A blocking client of `redis_server`."""
    with redis.Redis.from_url(redis_server.url, protocol=2) as client:
        yield client
