"""Threads over chunks of work: results in order, and a prompt Ctrl-C."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from epiplume.errors import InputError

T = TypeVar("T")
R = TypeVar("R")

MAX_THREADS = 1024


@dataclass(frozen=True)
class _Job:
    """What the workers of one `map` share."""

    cancel: NDArray[np.int64] = field(default_factory=lambda: np.zeros(1, np.int64))
    local: threading.local = field(default_factory=threading.local)

    def run(self, work: Callable[[T], R], item: T) -> R:
        token = _job.set(self)
        try:
            return work(item)
        finally:
            _job.reset(token)


_job: ContextVar[_Job | None] = ContextVar("job", default=None)
# Starting threads takes longer than many a job, so one idle pool is kept. A fork has no threads.
_idle: dict[int, ThreadPoolExecutor] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


class _CancelledError(Exception):
    pass


class Workers(Protocol):
    @property
    def threads(self) -> int: ...

    @property
    def cluster(self) -> Any: ...


def count_threads(threads: int | None) -> int:
    if threads is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if not 1 <= threads <= MAX_THREADS:
        raise InputError(f"--threads must be from 1 to {MAX_THREADS}, not {threads}")
    return threads


def in_worker() -> bool:
    return _job.get() is not None


def cancel_flag() -> NDArray[np.int64]:
    """The word that this thread's kernels watch. Raises if the work is already called off."""
    job = _job.get() or _Job()
    if job.cancel[0]:
        raise _CancelledError
    return job.cancel


def worker_local() -> threading.local:
    """For what this thread keeps from one item to the next. It goes when the `map` ends."""
    return (_job.get() or _Job()).local


def map_on_threads(work: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """`map` on threads, with few results waiting at a time. Within a worker it is plain `map`.

    Even one thread is a worker, so that the main thread is free to take Ctrl-C.
    """
    if in_worker():
        yield from map(work, items)
        return
    job, pending = _Job(), deque[Future[R]]()
    pool = _idle.pop(threads, None) or ThreadPoolExecutor(threads, "epiplume")
    try:
        for item in items:
            pending.append(pool.submit(job.run, work, item))
            if len(pending) > 2 * threads:
                yield _first(pending)
        while pending:
            yield _first(pending)
    finally:
        job.cancel[0] = 1
        wait([future for future in pending if not future.cancel()])
        _idle.clear()  # the threads of a pool that is dropped end by themselves
        _idle[threads] = pool


def map_on_workers(work: Callable[[T], R], items: Iterable[T], workers: Workers) -> Iterator[R]:
    """`map` on the cluster if there is one, or else on threads."""
    if workers.cluster is None or in_worker():
        return map_on_threads(work, items, workers.threads)
    results: Iterator[R] = workers.cluster.map(work, items)
    return results


def as_worker(work: Callable[[T], R], item: T) -> R:
    """For a thread that belongs to a cluster, which should start no threads of its own."""
    return _Job().run(work, item)


def _first(pending: deque[Future[R]]) -> R:
    while not wait([pending[0]], timeout=0.1).done:  # Windows cannot interrupt an endless wait
        pass
    return pending.popleft().result()
