"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import itertools
import signal
import time
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from functools import cache
from typing import Any, Self, TypeVar

from comparison.settings import whole
from lifehistory.errors import ModelError, RunError

Key = TypeVar("Key")
Value = TypeVar("Value")

# Starting processes and importing the engines in them takes about this long, so less work stays here.
START_UP_SECONDS = 2.5
# Tasks in flight for each worker: enough that none waits, few enough that memory stays flat.
QUEUED = 3
RESTARTS = 2
MOST_WORKERS = 1024
IDLE_SECONDS = 30
CONNECT_SECONDS = 10
# Each worker has a core to itself, so libraries must not start threads of their own.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


@cache
def cores() -> int:
    """The cores that this process may use, allowing for affinity and container quotas."""
    import loky

    return int(loky.cpu_count())


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class Workers:
    """Runs tasks and hands back each result as it arrives. Use it in a `with` block.

    `workers` is the number of local processes. With None, all cores are used once there is enough work to pay for
    starting them. `scheduler` is the address of a Dask scheduler, or a `Client`.
    """

    def __init__(self, workers: int | None = None, scheduler: Any = None) -> None:
        if workers is not None and scheduler is not None:
            raise ModelError("Give --workers or --scheduler, not both: a scheduler has its own workers.")
        self.workers = None if workers is None else whole("workers", workers, most=MOST_WORKERS)
        self._scheduler = scheduler
        self._client: Any = None
        self._pool: Any = None
        self._seconds_here = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._client is not None and self._client is not self._scheduler:
            self._client.close()

    @property
    def remote(self) -> bool:
        return self._scheduler is not None

    @property
    def started(self) -> bool:
        """Whether other processes are already at work, so that nothing is saved by keeping a task here."""
        return self.remote or self._pool is not None

    @property
    def undecided(self) -> bool:
        """Whether the amount of work decides where it is done."""
        return self.workers is None and not self.started and cores() > 1

    def elsewhere(self, seconds: float) -> bool:
        """Whether work of about this length goes to other processes."""
        if self.started or seconds <= 0:
            return self.started
        if self.workers is not None:
            return self.workers > 1
        return min(self._seconds_here, seconds) + seconds > 2 * START_UP_SECONDS and cores() > 1

    def map(
        self, tasks: Iterable[tuple[Key, Callable[[], Value]]], seconds: float
    ) -> Generator[tuple[Key, Value], None, None]:
        """Run `(key, task)` pairs, yielding `(key, result)` in any order. `seconds` is a guess at the work in all."""
        if self.remote:
            return self._on_cluster(tasks)
        return self._in_processes(tasks) if self.elsewhere(seconds) else self._here(tasks)

    def _here(self, tasks: Iterable[tuple[Key, Callable[[], Value]]]) -> Generator[tuple[Key, Value], None, None]:
        for key, task in tasks:
            start = time.thread_time()
            result = task()
            self._seconds_here += time.thread_time() - start
            yield key, result

    def _in_processes(
        self, tasks: Iterable[tuple[Key, Callable[[], Value]]]
    ) -> Generator[tuple[Key, Value], None, None]:
        import loky

        size = self.workers or cores()
        waiting = iter(tasks)
        for _ in range(RESTARTS + 1):
            # Unlike multiprocessing, loky does not import the user's script again, so that needs no __main__ guard.
            self._pool = loky.get_reusable_executor(
                size, timeout=IDLE_SECONDS, initializer=_leave_interrupts_to_the_parent, env=ONE_THREAD
            )
            flying: dict[Any, tuple[Key, Callable[[], Value]]] = {}
            try:
                while True:
                    for item in itertools.islice(waiting, QUEUED * size - len(flying)):
                        flying[self._submit(item[1])] = item
                    if not flying:
                        return
                    done = futures.wait(flying, return_when=futures.FIRST_COMPLETED).done
                    for future in sorted(done, key=lambda each: each.exception() is not None):
                        result = future.result()
                        yield flying.pop(future)[0], result
            except futures.BrokenExecutor:
                waiting = itertools.chain(list(flying.values()), waiting)
            finally:
                if flying:
                    self._pool.shutdown(kill_workers=True)
                    self._pool = None
        raise RunError(
            f"A worker process was killed {RESTARTS + 1} times, most likely for lack of memory. "
            "Use fewer --workers or a smaller --volume."
        )

    def _submit(self, task: Callable[[], Value]) -> futures.Future[Value]:
        """A future for the task, even if a worker has just died: the task must not be lost with it."""
        future: futures.Future[Value]
        try:
            future = self._pool.submit(task)
        except futures.BrokenExecutor as error:
            future = futures.Future()
            future.set_exception(error)
        return future

    def _on_cluster(self, tasks: Iterable[tuple[Key, Callable[[], Value]]]) -> Generator[tuple[Key, Value], None, None]:
        client = self._connect()
        import distributed

        waiting = iter(tasks)
        flying: dict[Any, Key] = {}
        arrivals = distributed.as_completed(loop=client.loop)
        try:
            while True:
                # Asked each time, because workers come and go.
                room = QUEUED * max(1, sum(client.nthreads().values())) - len(flying)
                for key, task in itertools.islice(waiting, max(0, room)):
                    flying[future := client.submit(task, pure=False)] = key
                    arrivals.add(future)
                if not flying:
                    return
                for future in arrivals.next_batch():
                    result = future.result()
                    yield flying.pop(future), result
        except distributed.KilledWorker as error:
            raise RunError(
                "One task killed every Dask worker that took it, most likely for lack of memory. "
                "Give the workers more memory or use a smaller --volume."
            ) from error
        except (futures.CancelledError, OSError) as error:
            raise RunError(f"The Dask scheduler stopped answering ({error}). Start it and run again.") from error
        finally:
            if flying and client.status == "running":
                with contextlib.suppress(OSError):
                    client.cancel(list(flying))

    def _connect(self) -> Any:
        if self._client is not None:
            return self._client
        try:
            import distributed
        except ImportError:
            raise ModelError("--scheduler needs Dask. Install it with: pip install distributed") from None
        if isinstance(self._scheduler, distributed.Client):
            self._client = self._scheduler
        elif isinstance(self._scheduler, str):
            try:
                self._client = distributed.Client(self._scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise ModelError(
                    f"No Dask scheduler answers at {self._scheduler!r} ({error}). "
                    "Give the address that `dask scheduler` prints, such as tcp://HOST:8786."
                ) from None
        else:
            raise ModelError(f"scheduler must be an address or a distributed.Client, not {self._scheduler!r}.")
        return self._client
