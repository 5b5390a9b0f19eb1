"""The warnings that rkadjoint gives, and the way to give one at the user's line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class AccuracyWarning(RuntimeWarning):
    """A warning that a result, or its derivative, may be further off than the tolerances say."""


class EngineWarning(RuntimeWarning):
    """A warning that a model runs far more slowly than it would on the native engine."""


_PACKAGES = ("rkadjoint", "autograd", "jax", "torch")

_given = 0
_silenced = ContextVar("silenced", default=False)


@contextmanager
def trial_run() -> Iterator[None]:
    """Give no `AccuracyWarning` in this thread, for a solve whose result is only a trial."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def count() -> int:
    """How many warnings have been given so far, whether or not they were shown."""
    return _given


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Give a warning that points at the innermost line outside rkadjoint and its backends."""
    global _given
    _given += 1
    if category is AccuracyWarning and _silenced.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_back is not None and _is_ours(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    """Whether the frame is in rkadjoint, in a backend, or in a framework that has called us."""
    module = frame.f_globals.get("__name__", "")
    package = module.partition(".")[0]
    return package in _PACKAGES or package.startswith("rkadjoint_")
