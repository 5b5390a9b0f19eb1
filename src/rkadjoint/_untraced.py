"""Keeping `torch.compile` out of rkadjoint's own code.

That compiler traces whatever Python a compiled function calls, NumPy included, and it does so
before any argument has told us the backend. So the guard stands here, and not in PyTorch's adapter.
It never imports PyTorch.
"""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_TRACER = "torch._dynamo"
"""The module of PyTorch's tracer. Until something has imported it, nothing is being traced."""


def untraced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate an entry point, so that under `torch.compile` it runs as ordinary Python.

    The compiler then ends its graph before the call, and starts another after it.
    """
    hidden: Callable[Arguments, Result] | None = None

    @wraps(function)
    def entry(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        nonlocal hidden
        if _TRACER not in sys.modules:
            return function(*arguments, **options)
        if hidden is None:
            hidden = sys.modules["torch"].compiler.disable(function)
        return hidden(*arguments, **options)

    return entry
