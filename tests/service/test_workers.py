"""Steps in worker processes, some of which die."""

import asyncio

import psutil
import pytest
from msgspec.structs import replace

from streamrm.config.servers import ServiceConfig
from streamrm.errors import InputError
from streamrm.pipeline.state import State
from streamrm.pipeline.step import step
from streamrm.service.embedded.children import free_port
from streamrm.service.workers import process as worker
from streamrm.service.workers.backends import WorkerDied, WorkersDown
from streamrm.service.workers.pool import Workers, open_workers
from tests.support.service import small_scene


@pytest.fixture(scope="module")
def job():
    scene = small_scene()
    window, config = next(iter(scene)).window, scene.feed.config
    return (
        State(),
        window,
        scene.catalogue.view(window.middle_ns, config.bbox, config.min_elevation_deg),
        scene.feed,
    )


async def test_a_worker_that_hangs_is_killed_and_its_step_run_again(job, monkeypatch):
    deaths = []
    with open_workers(ServiceConfig(), 1) as workers:

        def note_death():
            deaths.append(1)
            monkeypatch.undo()

        workers.on_death = note_death
        await asyncio.wrap_future(workers.prepare())
        (process,) = [child for child in psutil.Process().children() if worker.__name__ in child.cmdline()]
        process.suspend()
        monkeypatch.setattr("streamrm.service.workers.backends._STEP_LIMIT_S", 0.2)
        result = await asyncio.wrap_future(workers.submit(*job))
    assert (result.update, len(deaths)) == (step(*job).update, 1)


class _Doomed:
    def __init__(self, error):
        self.error, self.tries = error, 0

    def run(self, job):
        self.tries += 1
        raise self.error


def test_a_window_that_kills_every_worker_fails(job):
    backend = _Doomed(WorkerDied("status -11"))
    assert Workers(backend, 1).submit(*job).result().update.status == "failed"
    assert backend.tries == 3


def test_a_missing_scheduler_fails_no_window(job, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("streamrm.service.workers.pool._PATIENCE_S", 0)
    monkeypatch.setattr("streamrm.service.workers.backends.TIMEOUT_S", 0.2)
    settings = ServiceConfig(dask_scheduler=f"tcp://127.0.0.1:{free_port()}")
    with (
        open_workers(settings, 1) as workers,
        pytest.raises(WorkersDown, match=r"Dask scheduler at tcp://127"),
    ):
        workers.submit(*job).result()
    settings = replace(settings, dask_scheduler="nonsense://127.0.0.1")
    with open_workers(settings, 1) as workers, pytest.raises(InputError, match=r"service\.dask_scheduler"):
        workers.prepare().result()
