"""An action must change the solve through the state that it returns, and in no other way.

Actions are tried out, recorded and repeated, so a flag would be set at the wrong times.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.engine import CaptureRequest, Engine
from rkadjoint._contract.registration import Captured
from rkadjoint._plan.arguments.events import KEEP_IT_IN_THE_STATE
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._typing import Array


class _Look(NamedTuple):
    """A recording and its numbers; or, where there is none, one value of the function."""

    key: Hashable
    numbers: list[Any]

    def differs_from(self, other: "_Look") -> bool:
        return self.key != other.key or any(
            not (a is None or b is None or np.array_equal(a, b, equal_nan=True))
            for a, b in zip(self.numbers, other.numbers, strict=True)
        )


class SideEffectCheck:
    """Over `f`, as an `engine` has `captured` it, for a call whose arrays belong to `host`."""

    def __init__(
        self, host: Adapter, engine: Engine, f: CaptureRequest, captured: Captured
    ) -> None:
        self._host, self._engine, self._f, self._captured = host, engine, f, captured
        self._armed = self._changed = False

    def _look(self, captured: Captured) -> _Look:
        arrays = captured.arrays
        if captured.key is None:
            registration = self._host.registration
            with registration.running():
                samples = map(registration.sample, (*self._f.arguments, *arrays))
                arrays = (captured.function(*samples),)
        return _Look(captured.key, [values_of(self._host, x) for x in arrays])

    @contextmanager
    def during_a_trial(self) -> Iterator[None]:
        self._before, self._armed = self._look(self._captured), True
        try:
            yield
        finally:
            self._armed = False
            # Raised in the action, it would only make another engine try the changed f.
            if self._changed:
                raise ValueError(
                    f"An event's action changes something that f reads. {KEEP_IT_IN_THE_STATE}"
                )

    def after(self, action: Callable[..., Array]) -> Callable[..., Array]:
        """`action`, with a look at `f` after its first call. A second might undo a toggle."""

        def watched(*arguments: Array) -> Array:
            result = action(*arguments)
            if self._armed:
                self._armed, now = False, self._captured
                with self._host.registration.aside():
                    now = now if now.key is None else self._engine.capture(self._f)
                    self._changed = self._look(now).differs_from(self._before)
            return result

        return watched
