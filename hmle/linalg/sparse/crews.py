"""Who works on the parts: this process's threads, or a cluster's workers."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from hmle.runtime.cluster import gather, on_one_thread, worker_addresses
from hmle.runtime.threads import parallel_map, spans, thread_count

_WAVE = 16  # jobs for each thread whose results are held at a time

Job = Callable[[], Any]


class Threads:
    """Keeps results in this process."""

    def keep(self, jobs: Sequence[Job], regions: Sequence[float]) -> list[Any]:
        """Handles of the jobs' results. A region is a share of the way along a curve through the points."""
        return parallel_map(lambda job: job(), jobs)

    def ask(self, handles: Sequence[Any], question: Callable[[int], Callable[[Any], Any]]) -> Iterable[Any]:
        """``question(k)(result)`` for the result behind each handle, in order."""
        for wave in spans(len(handles), _WAVE * thread_count()):
            yield from parallel_map(lambda k: question(k)(handles[k]), range(len(handles))[wave])


class Workers(Threads):
    """Each worker keeps the results of one region. Dask computes them anew if it is lost."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def keep(self, jobs: Sequence[Job], regions: Sequence[float]) -> list[Any]:
        addresses = worker_addresses(self._client)
        owners = [addresses[int(region * len(addresses))] for region in regions]
        submit = partial(self._client.submit, on_one_thread, pure=False, allow_other_workers=True)
        return [submit(job, workers=[owner]) for job, owner in zip(jobs, owners, strict=True)]

    def ask(self, handles: Sequence[Any], question: Callable[[int], Callable[[Any], Any]]) -> Iterable[Any]:
        submit = partial(self._client.submit, on_one_thread, pure=False)
        return gather(self._client, [submit(question(k), handle) for k, handle in enumerate(handles)])


def make_crew(client: Any) -> Threads:
    return Threads() if client is None else Workers(client)
