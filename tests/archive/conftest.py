from contextlib import ExitStack

import pytest

from tests.support.archive import recording
from tests.support.servers import any_redis, postgresql
from tests.support.site import emptied


@pytest.fixture(scope="session")
def postgres():
    with postgresql() as server:
        yield server


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    with any_redis(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture
def client(store):
    with emptied(store) as client:
        yield client


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request):
    """The [archive] table for each of the two."""
    return {} if request.param == "sqlite" else {"url": request.getfixturevalue("postgres").new_database()}


@pytest.fixture
def record(tmp_path, store, client):
    """Makes a `Recorder` on an empty Redis."""
    with ExitStack() as stack:
        yield lambda *tables, **options: stack.enter_context(
            recording(tmp_path, store.url, *tables, **options)
        )
