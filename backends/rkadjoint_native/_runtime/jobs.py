"""Working on a job of members.ll with Python's threads."""

from collections.abc import Sequence
from threading import Event, Thread
from time import thread_time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native._llvm.linker import MachineFunction
from rkadjoint_native._runtime import runtime
from rkadjoint_native._runtime.arena import address_of
from rkadjoint_native._runtime.runtime import JobWord, Stop


class Job:
    """A batch of members that is to be run. It keeps alive all that its words point to.

    Args:
        program: The program for members.
        arena_bytes: The size of its arena.
        width: How many members it takes at once.
        counts: The counts on which the shapes of its arrays depend.
        arrays: Its operands and results, which are contiguous.
        flags: Whether each of them has a leading axis of members. At least one has.

    Attributes:
        own_seconds: The processor time that the caller's thread has spent on it.
    """

    def __init__(
        self,
        program: MachineFunction,
        arena_bytes: int,
        width: int,
        counts: Sequence[int],
        arrays: Sequence[NDArray[Any]],
        flags: Sequence[bool],
    ) -> None:
        self.own_seconds = 0.0
        count_words = np.array(counts, np.int64)
        words = [0] * JobWord.ARRAYS
        words[JobWord.MEMBERS] = len(arrays[flags.index(True)])
        words[JobWord.PROGRAM] = program.address
        words[JobWord.ARENA_BYTES] = arena_bytes
        words[JobWord.WIDTH] = width
        words[JobWord.COUNTS] = address_of(count_words)
        for array, flag in zip(arrays, flags, strict=True):
            words += address_of(array), flag
        self._words = np.array(words, np.int64)
        self._in_use = program, count_words, tuple(arrays)

    def run(self, threads: int) -> None:
        """Run all the members, on this thread and on up to `threads - 1` others.

        It returns, or raises, only once no thread touches the job. Each thread holds on to the job,
        in case a second interrupt cuts that wait short.
        """
        helpers: list[_Helper] = []
        try:
            # A short job is over before many threads have started.
            while len(helpers) < threads - 1 and self._has_members_left():
                helper = _Helper(self)
                if not helper.try_to_start():
                    break
                helpers.append(helper)
            start = thread_time()
            self.work()
            self.own_seconds = thread_time() - start
            _wait_for(helpers)
        except BaseException:
            self._words[JobWord.STOP] = Stop.INTERRUPT
            _wait_for(helpers)
            raise
        runtime.raise_for(int(self._words[JobWord.STOP]))

    def work(self) -> None:
        """Take members on this thread, until none is left or the job is stopped."""
        runtime.from_python("work_for_python", 1, "members")(address_of(self._words))

    def _has_members_left(self) -> bool:
        return bool(self._words[JobWord.NEXT] < self._words[JobWord.MEMBERS])


class _Helper(Thread):
    """A thread that works on a job. It is a daemon, so it never holds up the interpreter's exit."""

    def __init__(self, job: Job) -> None:
        super().__init__(name="rkadjoint batch", daemon=True)
        self._job = job
        self.finished = Event()

    def try_to_start(self) -> bool:
        """Start, unless the system has no more threads or the interpreter is shutting down."""
        try:
            self.start()
        except RuntimeError:
            return False
        return True

    def run(self) -> None:
        """Work on the job."""
        try:
            self._job.work()
        finally:
            self.finished.set()


def _wait_for(helpers: list[_Helper]) -> None:
    for helper in helpers:
        # Before Python 3.13, an interrupt in `join` marks a thread as ended while it still runs.
        helper.finished.wait()
        helper.join()
