"""Fixtures that the conftests of several folders import."""

import pytest

from tests.support.servers import any_redis
from tests.support.site import emptied


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """One Redis for a whole file of tests."""
    with any_redis(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture
def client(store):
    with emptied(store) as client:
        yield client
