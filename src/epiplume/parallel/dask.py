"""Chunks of work on a Dask cluster. Each worker compiles for its own processor."""

import atexit
import hashlib
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache
from typing import Any, TypeVar

import epiplume
from epiplume.errors import ComputationError, EpiplumeError, InputError
from epiplume.parallel.threads import as_worker

T = TypeVar("T")
R = TypeVar("R")

_CONNECT = 5  # seconds
_WITHOUT_WORKERS = 60


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--cluster needs Dask: install epiplume with the extra [cluster]"
        ) from None
    return distributed


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # work that has reached a worker stays there

    def threads(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def check_versions(self) -> None:
        """Dask compares its own libraries, but not ours."""
        found = self._client.run(lambda: __import__("epiplume").__version__, on_error="return")
        for address, version in found.items():
            if version != epiplume.__version__:
                theirs = f"epiplume {version}" if isinstance(version, str) else "no epiplume"
                raise InputError(
                    f"the worker at {address} has {theirs}, and this machine has "
                    f"{epiplume.__version__}. Install the same version on both."
                )

    def map(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """In order. Dask runs again whatever a lost worker held, with the same result."""
        import cloudpickle

        self.check_versions()
        client, pending = self._client, deque[Any]()
        content = cloudpickle.dumps(work)
        # As a task and not as scattered data, so that it too can be made again.
        sent = client.submit(bytes, content, key=f"epiplume-{hashlib.sha256(content).hexdigest()}")
        window = max(16, 3 * self.threads())
        try:
            for item in items:
                pending.append(client.submit(_run, sent, [item], epiplume.__version__, pure=False))
                if len(pending) > window:
                    yield self._result(pending.popleft())
            while pending:
                yield self._result(pending.popleft())
        finally:
            if pending:
                client.cancel(list(pending))

    def _result(self, future: Any) -> Any:
        seen = time.monotonic()
        try:
            while time.monotonic() - seen < _WITHOUT_WORKERS:
                try:
                    found, error = future.result(timeout=1)
                    if error:
                        raise error
                    return found
                except TimeoutError:
                    seen = time.monotonic() if self._client.nthreads() else seen
        except (EpiplumeError, MemoryError):
            raise
        except Exception as error:  # Dask has many kinds, and passes on those of the workers
            raise ComputationError(
                f"the cluster failed ({type(error).__name__}: {error}). Check that the scheduler "
                "is up, and that the workers have the same Python and epiplume as this machine."
            ) from None
        raise ComputationError(f"the cluster has had no worker for {_WITHOUT_WORKERS} s")


@lru_cache(maxsize=4)
def _unpacked(content: bytes) -> Any:
    return pickle.loads(content)


def _run(content: bytes, item: list[Any], version: str) -> tuple[Any, Exception | None]:
    """An error comes back as a value: Dask waits for ever on one that it cannot unpack."""
    try:
        if epiplume.__version__ != version:  # a worker that joined later
            raise InputError(f"a worker has epiplume {epiplume.__version__}, and not {version}")
        return as_worker(_unpacked(content), item[0]), None
    except (EpiplumeError, MemoryError) as error:
        return None, error.with_traceback(None)
    except Exception as error:
        return None, RuntimeError(f"{type(error).__name__}: {error}")


def connect(cluster: Any) -> Cluster:
    """To the address of a scheduler, or through a Client."""
    if isinstance(cluster, str):
        if _client(cluster).status != "running":
            _client.cache_clear()
        return Cluster(_client(cluster))
    if not isinstance(cluster, _distributed().Client):
        raise InputError("cluster takes the address of a Dask scheduler, or a Client")
    return Cluster(cluster)


@cache
def _client(address: str) -> Any:
    if not address.strip():
        raise InputError("--cluster takes the address of a scheduler, such as tcp://HOST:8786")
    distributed = _distributed()
    try:
        client = distributed.Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None
    atexit.register(client.close)
    return client
