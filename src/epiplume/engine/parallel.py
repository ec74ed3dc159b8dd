"""Threads over chunks of work: results in order, progress on request, and a prompt Ctrl-C."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from epiplume.errors import InputError

if TYPE_CHECKING:
    from epiplume.engine.solvers import Settings

T = TypeVar("T")
R = TypeVar("R")

MAX_THREADS = 1024

# Whoever shows progress sets this to a function of (task, done, total).
progress: ContextVar[Callable[[str, float, float], None] | None] = ContextVar(
    "progress", default=None
)
# And this to a function of a line of text, for steps that are worth seeing as they happen.
announcer: ContextVar[Callable[[str], None] | None] = ContextVar("announcer", default=None)
_cancel: ContextVar[NDArray[np.int64] | None] = ContextVar("cancel", default=None)


class _CancelledError(Exception):
    pass


def count_threads(threads: int | None) -> int:
    if threads is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if not 1 <= threads <= MAX_THREADS:
        raise InputError(f"--threads must be from 1 to {MAX_THREADS}, not {threads}")
    return threads


def report(task: str, done: float, total: float) -> None:
    if show := progress.get():
        show(task, done, total)


def announce(text: str) -> None:
    if show := announcer.get():
        show(text)


def in_worker() -> bool:
    return _cancel.get() is not None


def cancel_flag() -> NDArray[np.int64]:
    """The word that this thread's kernels watch. Raises if the work is already called off."""
    flag = _cancel.get()
    if flag is not None and flag[0]:
        raise _CancelledError
    return np.zeros(1, np.int64) if flag is None else flag


def in_order(work: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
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


def spread(work: Callable[[T], R], items: Iterable[T], settings: Settings) -> Iterator[R]:
    """`map` on the cluster if there is one, or else on threads."""
    if settings.cluster is None or in_worker():
        return in_order(work, items, settings.threads)
    return settings.cluster.map(work, items)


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
