"""The check that an action changes a solve through the state that it returns, and no other way.

Actions are tried out, recorded and repeated, so a flag that one sets for `f` would be set at the
wrong times.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.engine import CaptureRequest, Engine
from rkadjoint._contract.registration import Captured
from rkadjoint._plan.arguments.events import KEEP_IT_IN_THE_STATE
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._typing import Array, NumpyArray


class _Fingerprint(NamedTuple):
    """What `f` computes at one moment: its recording and the numbers in that, or else one value."""

    key: Hashable
    numbers: list[NumpyArray | None]
    """None stands for an array whose values are not known."""

    def differs_from(self, other: "_Fingerprint") -> bool:
        if self.key != other.key:
            return True
        for own, others in zip(self.numbers, other.numbers, strict=True):
            if own is None or others is None:
                continue
            if not np.array_equal(own, others, equal_nan=True):
                return True
        return False


class SideEffectCheck:
    """A comparison of `f` before and after an action is tried out.

    `engine` has `captured` that `f` from `request`, for a call whose arrays belong to `host`.
    """

    def __init__(
        self, host: Adapter, engine: Engine, request: CaptureRequest, captured: Captured
    ) -> None:
        self._host = host
        self._engine = engine
        self._request = request
        self._captured = captured
        self._before: _Fingerprint | None = None
        """The fingerprint from before the trial, until the action has been called once."""
        self._changed = False

    @contextmanager
    def during_a_trial(self) -> Iterator[None]:
        """A context for the trial of an action, which raises at its end if `f` has changed."""
        self._before = self._fingerprint(self._captured)
        try:
            yield
        finally:
            self._before = None
            # Raised in the action, it would only make another engine try the changed f.
            if self._changed:
                raise ValueError(
                    f"An event's action changes something that f reads. {KEEP_IT_IN_THE_STATE}"
                )

    def after(self, action: Callable[..., Array]) -> Callable[..., Array]:
        """Wrap `action` to look at `f` after its first call. A second might undo a toggle."""

        def checked(*arguments: Array) -> Array:
            result = action(*arguments)
            before = self._before
            if before is not None:
                self._before = None
                with self._host.registration.aside():
                    self._changed = self._fingerprint_now().differs_from(before)
            return result

        return checked

    def _fingerprint_now(self) -> _Fingerprint:
        is_recording = self._captured.key is not None
        captured = self._engine.capture(self._request) if is_recording else self._captured
        return self._fingerprint(captured)

    def _fingerprint(self, captured: Captured) -> _Fingerprint:
        if captured.key is not None:
            return _Fingerprint(captured.key, [values_of(self._host, x) for x in captured.arrays])
        registration = self._host.registration
        with registration.running():
            samples = map(registration.sample, (*self._request.arguments, *captured.arrays))
            value = captured.function(*samples)
        return _Fingerprint(None, [values_of(self._host, value)])
