"""What runs inside a worker, be it a local process or one of Dask's."""

import os
import pickle
import sys
import threading
import traceback
from multiprocessing.connection import Connection

from threadpoolctl import threadpool_limits

import streamrm
from streamrm.estimation.tracker.warmup import announcing_compiles, load_kernels
from streamrm.pipeline.step import step

PROGRESS = b"progress: "  # starts a message that is no answer: no pickle starts so


def prepare() -> str:
    """Returns this worker's version of streamrm."""
    load_kernels()
    threadpool_limits(1)
    return streamrm.__version__


def run_step(job: bytes) -> bytes:
    """Pickled arguments in; a pickled result out, or the traceback as text."""
    *arguments, cold = pickle.loads(job)
    try:
        return pickle.dumps(step(*arguments, cold=cold))
    except Exception:
        return pickle.dumps(traceback.format_exc())


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _serve(connection: Connection) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        with announcing_compiles(lambda line: connection.send_bytes(PROGRESS + line.encode())):
            connection.send(prepare())
            while True:
                connection.send_bytes(run_step(connection.recv_bytes()))
    except (EOFError, ConnectionError):
        os._exit(0)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
