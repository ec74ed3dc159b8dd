"""Threads over chunks of work: results in order, and a prompt Ctrl-C."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from epiplume.errors import InputError

T = TypeVar("T")
R = TypeVar("R")

MAX_THREADS = 1024

_cancel: ContextVar[NDArray[np.int64] | None] = ContextVar("cancel", default=None)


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
    return _cancel.get() is not None


def cancel_flag() -> NDArray[np.int64]:
    """The word that this thread's kernels watch. Raises if the work is already called off."""
    flag = _cancel.get()
    if flag is not None and flag[0]:
        raise _CancelledError
    return np.zeros(1, np.int64) if flag is None else flag


def map_on_threads(work: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """`map` on threads, with few results waiting at a time. Within a worker it is plain `map`.

    Even one thread is a worker, so that the main thread is free to take Ctrl-C.
    """
    if in_worker():
        yield from map(work, items)
        return
    flag = np.zeros(1, np.int64)
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(threads, initializer=_cancel.set, initargs=(flag,)) as pool:
        try:
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > 2 * threads:
                    yield _result(pending.popleft())
            while pending:
                yield _result(pending.popleft())
        finally:
            flag[0] = 1
            pool.shutdown(cancel_futures=True)


def map_on_workers(work: Callable[[T], R], items: Iterable[T], workers: Workers) -> Iterator[R]:
    """`map` on the cluster if there is one, or else on threads."""
    if workers.cluster is None or in_worker():
        return map_on_threads(work, items, workers.threads)
    results: Iterator[R] = workers.cluster.map(work, items)
    return results


def as_worker(work: Callable[[T], R], item: T) -> R:
    """For a thread that belongs to a cluster, which should start no threads of its own."""
    token = _cancel.set(np.zeros(1, np.int64))
    try:
        return work(item)
    finally:
        _cancel.reset(token)


def _result(future: Future[R]) -> R:
    while not wait([future], timeout=0.1).done:  # Windows cannot interrupt an endless wait
        pass
    return future.result()
