"""Dask clusters for tests: on loopback only, and with no HTTP server. Without Dask, importing this skips."""

import logging
from contextlib import contextmanager

import pytest

distributed = pytest.importorskip("distributed")
# A cluster gives up on a worker that is down 15 s after a loss, even if it has been back in between.
pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "1h"})

PLACE = {"host": "127.0.0.1", "protocol": "tcp", "dashboard": False}


class NoHttp:
    """Even with ``dashboard_address=None``, a scheduler serves HTTP on 8787, and a worker on some port."""

    def start_http_server(self, *args, **kwargs):
        pass


class Scheduler(NoHttp, distributed.Scheduler):
    pass


class Worker(NoHttp, distributed.Worker):
    pass


def local_cluster(workers=1, threads=1, processes=True):
    """A running cluster, for a ``with`` block. Without processes, the workers are threads of this one."""
    options = PLACE | {"nthreads": threads, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    worker = {"cls": Worker, "options": options}
    if processes:
        worker = {"cls": distributed.Nanny, "options": options | {"worker_class": Worker}}
    scheduler = {"cls": Scheduler, "options": PLACE | {"port": 0}}
    return distributed.SpecCluster(dict.fromkeys(range(workers), worker), scheduler, worker)


@contextmanager
def local_client(workers=1, threads=1, processes=True):
    """A client of a `local_cluster` whose workers are all there."""
    with (
        local_cluster(workers, threads, processes) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        if workers:
            client.wait_for_workers(workers)
        yield client
