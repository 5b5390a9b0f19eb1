"""Running searches side by side, with a progress bar, and ending them on Ctrl-C."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import lru_cache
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
            if executor is not None:
                self._on(executor)
            elif len(self._arguments) > 1:
                with ThreadPoolExecutor(_cores()) as threads:
                    self._on(threads)
            else:
                self.results[0] = self._call(self._arguments[0])
        finally:
            self._progress.close()

    def _call(self, arguments: tuple[Any, ...]) -> Result:
        with quiet():
            return self._task(self._objective, self._progress.report, *arguments)

    def _on(self, executor: Executor) -> None:
        shares_memory = isinstance(executor, ThreadPoolExecutor)
        futures: list[Future[Result]] = []
        try:
            if shares_memory:
                futures += (executor.submit(self._call, own) for own in self._arguments)
            else:
                parcel = _pickled(self._objective)
                futures += (
                    executor.submit(_unpack, self._task, parcel, x) for x in self._arguments
                )
            self._wait_for(futures)
        except KeyboardInterrupt:
            self.was_interrupted = True
        finally:
            self._progress.is_stopped = True
            for future in futures:
                future.cancel()
        if shares_memory:
            # Each search that is running hands back its best point at its next trial.
            wait([future for future in futures if not future.cancelled()])
        for k, future in enumerate(futures):
            if future.done() and not future.cancelled() and future.exception() is None:
                self.results[k] = future.result()

    def _wait_for(self, futures: list[Future[Result]]) -> None:
        pending = set(futures)
        while pending:
            done, pending = wait(pending, POLLING_SECONDS, FIRST_COMPLETED)
            self._progress.draw()
            for future in done:
                future.result()
                self._progress.finish_one()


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
