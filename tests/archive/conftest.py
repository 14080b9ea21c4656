from contextlib import ExitStack

import pytest

from tests.support import fixtures
from tests.support.archive import recording
from tests.support.servers import postgresql

store, client = fixtures.store, fixtures.client


@pytest.fixture(scope="session")
def postgres():
    with postgresql() as server:
        yield server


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
