"""Seeing where the text goes that a model makes of its stand-ins.

Such text is a placeholder, so it may be printed or logged, but must not steer the model. A PyTorch
model runs as it is, with the real `print` and the real loggers. So they are wrapped, but only while
a model is recorded that has been seen to make text, and with no effect on other threads.
"""

import builtins
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import RLock, get_ident
from typing import Any

from torch import Tensor

from rkadjoint_native import Trace

MAKING_TEXT = frozenset({Tensor.__repr__, Tensor.__format__})

_LOGGING_METHODS = ("debug", "info", "warning", "error", "critical", "log")
_SHOWING = [(builtins, "print"), *[(logging.Logger, name) for name in _LOGGING_METHODS]]
"""The owner and the name of each function that does no more with a text than show it."""

_one_at_a_time = RLock()


@contextmanager
def following_texts(trace: Trace) -> Iterator[None]:
    """Have the trace hear of all that this thread prints or logs."""
    with _one_at_a_time, ExitStack() as restoring:
        for owner, name in _SHOWING:
            original = getattr(owner, name)
            restoring.callback(setattr, owner, name, original)
            setattr(owner, name, _on_this_thread(trace.texts.printing(original), original))
        yield


def _on_this_thread(here: Callable[..., Any], elsewhere: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that is `here` on the present thread, and `elsewhere` on the others."""
    thread = get_ident()

    def function(*arguments: Any, **options: Any) -> Any:
        chosen = here if get_ident() == thread else elsewhere
        return chosen(*arguments, **options)

    return function
