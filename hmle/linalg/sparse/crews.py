"""Who works on the parts: this process's threads, or a cluster's workers."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmle.runtime.cluster import Opaque, gather, on_one_thread, submit_large, worker_addresses
from hmle.runtime.threads import parallel_map, spans, thread_count

_WAVE = 16  # jobs for each thread whose results are held at a time
_BUNDLES_PER_THREAD = 8  # A Dask task costs milliseconds, as a part does; fewer would leave threads idle.

Job = Callable[[], Any]
Question = Callable[[Any], Any]


class Threads:
    """Keeps results in this process."""

    def keep(self, jobs: Sequence[Job], regions: Sequence[float]) -> list[Any]:
        """Handles of the jobs' results. A region is a share of the way along a curve through the points."""
        return parallel_map(lambda job: job(), jobs)

    def ask(self, handles: Sequence[Any], question: Callable[[int], Question]) -> Iterable[Any]:
        """``question(k)(result)`` for the result behind each handle, in order."""
        for wave in spans(len(handles), _WAVE * thread_count()):
            yield from parallel_map(lambda k: question(k)(handles[k]), range(len(handles))[wave])


class Kept(NamedTuple):
    """Where a result lies on a cluster."""

    bundle: Any  # the future of a list
    place: int


class Workers(Threads):
    """Each worker keeps the results of one region. Dask computes them anew if it is lost."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def keep(self, jobs: Sequence[Job], regions: Sequence[float]) -> list[Kept]:
        addresses = worker_addresses(self._client)
        owners = (np.asarray(regions) * len(addresses)).astype(int)
        kept: dict[int, Kept] = {}
        for owner, numbers in _bundles(owners, sum(self._client.nthreads().values())):
            task = partial(on_one_thread, _run_all, [jobs[k] for k in numbers])
            bundle = submit_large(self._client, task, workers=[addresses[owner]], allow_other_workers=True)
            kept |= {k: Kept(bundle, place) for place, k in enumerate(numbers)}
        return [kept[k] for k in range(len(jobs))]

    def ask(self, handles: Sequence[Kept], question: Callable[[int], Question]) -> Iterable[Any]:
        by_bundle: dict[Any, list[int]] = defaultdict(list)
        for k, handle in enumerate(handles):
            by_bundle[handle.bundle].append(k)
        futures = []
        for bundle, numbers in by_bundle.items():
            questions = {handles[k].place: question(k) for k in numbers}
            task = partial(on_one_thread, _answer_all, questions)
            futures.append(submit_large(self._client, task, bundle))
        answers: dict[int, Any] = {}
        for numbers, found in zip(by_bundle.values(), gather(self._client, futures), strict=True):
            answers |= zip(numbers, found(), strict=True)
        return [answers[k] for k in range(len(handles))]


def _bundles(owners: np.ndarray, threads: int) -> list[tuple[int, list[int]]]:
    """Some jobs of one owner, who take turns so that all can begin at once."""
    size = -(-len(owners) // (_BUNDLES_PER_THREAD * threads))
    turns = []
    for owner in np.unique(owners).tolist():
        numbers = np.flatnonzero(owners == owner).tolist()
        turns += [(turn, owner, numbers[span]) for turn, span in enumerate(spans(len(numbers), size))]
    return [(owner, numbers) for _, owner, numbers in sorted(turns)]


def _run_all(jobs: list[Job]) -> list[Any]:
    return [job() for job in jobs]


def _answer_all(questions: dict[int, Question], results: list[Any]) -> Opaque:
    return Opaque(*(question(results[place]) for place, question in questions.items()))


def make_crew(client: Any) -> Threads:
    return Threads() if client is None else Workers(client)
