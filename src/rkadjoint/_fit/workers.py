"""Running searches side by side, with a progress bar, and ending them on Ctrl-C."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

import numpy as np

import rkadjoint.backend
from rkadjoint._fit.objective import Objective

Result = TypeVar("Result")
Report = Callable[[float], None]
Task = Callable[..., Result]
"""`task(objective, report, *arguments)`, which calls `report(best_value)` at each trial point."""

QUIET_SECONDS = 2.0
"""Work that takes longer shows a progress bar."""
POLLING_SECONDS = 0.2
LOGGING_SECONDS = 10.0
"""How often the bar is drawn where each drawing stays, as in a log file."""
BAR_LAYOUT = "{l_bar}{bar}| {n}/{total} [{elapsed}<{remaining}{postfix}]"


@contextmanager
def quiet() -> Iterator[None]:
    """Silence this thread's warnings about trial points. Those about the best fit come later."""
    with rkadjoint.backend.trial_run(), np.errstate(all="ignore"):
        yield


class _Progress:
    """Counts finished tasks and trial points, on a bar that appears once the work has lasted."""

    def __init__(self, description: str, total: int, shown: bool | None) -> None:
        self.is_stopped = False
        self._description = description
        self._total = total
        delay = {None: QUIET_SECONDS, True: 0.0, False: np.inf}[shown]
        self._next_drawing = time.monotonic() + delay
        self._lock = threading.Lock()
        self._bar: Any = None
        self._done = 0
        self._trials = 0
        self._best = np.inf

    def report(self, value: float) -> None:
        """Note a trial point. It ends the search that calls it, if the work has been stopped."""
        if self.is_stopped:
            raise KeyboardInterrupt
        self._trials += 1
        self._best = min(self._best, value)
        self.draw()

    def finish_one(self) -> None:
        self._done += 1
        self.draw()

    def draw(self) -> None:
        if time.monotonic() < self._next_drawing:
            return
        with self._lock:
            is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
            pause = POLLING_SECONDS if is_live else LOGGING_SECONDS
            self._next_drawing = time.monotonic() + pause
            if self._bar is None:
                from tqdm.auto import tqdm

                self._bar = tqdm(
                    desc=self._description, total=self._total, bar_format=BAR_LAYOUT, leave=False
                )
            self._bar.n = self._done
            trials = f"{self._trials} trials, best {self._best:.6g}" if self._trials else ""
            self._bar.set_postfix_str(trials)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Work(Generic[Result]):
    """Calls of one task with different arguments.

    Attributes:
        results: That of each call, or None for one that an interrupt forestalled.
        was_interrupted: Whether Ctrl-C ended the work.
    """

    def __init__(
        self, task: Task[Result], objective: Objective, arguments: Sequence[tuple[Any, ...]]
    ) -> None:
        self._task = task
        self._objective = objective
        self._arguments = arguments
        self.results: list[Result | None] = [None] * len(arguments)
        self.was_interrupted = False
        self._all_submitted = threading.Event()
        self._running = [threading.Lock() for _ in arguments]
        """For each call, a lock that it holds while it runs in this process."""

    def run(self, executor: Executor | None, description: str, progress: bool | None) -> None:
        """Run the calls on an executor, or else on threads."""
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor is {executor!r}. Give a concurrent.futures.Executor, such as "
                "ProcessPoolExecutor() or a Dask client's get_executor()."
            )
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor()  # type: ignore[union-attr]
        self._progress = _Progress(description, len(self._arguments), progress)
        try:
            if isinstance(executor, ThreadPoolExecutor):
                self._on_threads(executor)
            elif executor is not None:
                self._in_other_processes(executor)
            elif len(self._arguments) > 1:
                with ThreadPoolExecutor(_cores()) as threads:
                    self._on_threads(threads)
            else:
                self._call(0)
        finally:
            self._progress.close()

    def _call(self, k: int) -> None:
        """Make call number `k` in this process, unless the work has been stopped."""
        with self._running[k], quiet():
            if not self._progress.is_stopped:
                report = self._progress.report
                self.results[k] = self._task(self._objective, report, *self._arguments[k])

    def _on_threads(self, executor: Executor) -> None:
        """Run calls that store their own results, since Ctrl-C within `submit` loses a future."""

        def call(k: int) -> None:
            # Ctrl-C within `submit` may also leave the executor locked. That time is short only
            # while no call competes for Python's lock.
            self._all_submitted.wait(POLLING_SECONDS)
            self._call(k)

        self._run_until_interrupted(lambda k: executor.submit(call, k))
        for lock in self._running:
            # A search that is running hands back its best point at its next trial.
            with lock:
                pass

    def _in_other_processes(self, executor: Executor) -> None:
        parcel = _pickled(self._objective)
        futures = self._run_until_interrupted(
            lambda k: executor.submit(_unpack, self._task, parcel, self._arguments[k])
        )
        for k, future in enumerate(futures):
            if future.done() and not future.cancelled() and future.exception() is None:
                self.results[k] = future.result()

    def _run_until_interrupted(self, submit: Callable[[int], Future[Any]]) -> list[Future[Any]]:
        """Submit each call by its number, and wait for them all or for Ctrl-C."""
        futures: list[Future[Any]] = []
        try:
            futures += map(submit, range(len(self._arguments)))
            self._wait_for(futures)
        except KeyboardInterrupt:
            self.was_interrupted = True
        finally:
            self._progress.is_stopped = True
            for future in futures:
                future.cancel()
        return futures

    def _wait_for(self, futures: list[Future[Any]]) -> None:
        # Ctrl-C within `concurrent.futures.wait` can leave the futures locked for ever.
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        self._all_submitted.set()
        pending = len(futures)
        while pending:
            try:
                future = finished.get(timeout=POLLING_SECONDS)
            except Empty:
                self._progress.draw()
                continue
            future.result()
            self._progress.finish_one()
            pending -= 1


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _pickled(objective: Objective) -> bytes:
    """Pickle an objective, with its lambdas and whatever was defined in a notebook."""
    import cloudpickle

    return cloudpickle.dumps(objective)


@lru_cache(maxsize=1)
def _unpickled(parcel: bytes) -> Objective:
    """Return the same objective for all of a worker's tasks, so that it is recorded once."""
    import cloudpickle

    return cloudpickle.loads(parcel)


def _unpack(task: Task[Result], parcel: bytes, arguments: tuple[Any, ...]) -> Result:
    """Run a task in another process."""
    with quiet():
        return task(_unpickled(parcel), lambda value: None, *arguments)
