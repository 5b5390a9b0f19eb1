"""Intercepting a model's calls to PyTorch: such a call, and the base of all that intercepts one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import local
from typing import Any, NamedTuple, Self

from torch import Tensor
from torch.overrides import TorchFunctionMode

from rkadjoint_torch._nested import map_tensors, tensors_in


class TorchCall(NamedTuple):
    """A call of one of PyTorch's functions, as an interceptor sees it."""

    func: Callable[..., Any]
    args: tuple[Any, ...]
    options: dict[str, Any]

    def make(self) -> Any:
        """Call the function."""
        return self.func(*self.args, **self.options)

    def tensors(self) -> list[Tensor]:
        """List the tensors among the arguments."""
        return tensors_in((*self.args, *self.options.values()))

    def mapped(self, function: Callable[[Tensor], Any]) -> "TorchCall":
        """The same call, with `function` applied to each tensor among the arguments."""
        args, options = map_tensors(function, (self.args, self.options))
        return TorchCall(self.func, args, options)

    def written(self) -> list[Tensor]:
        """List the tensors whose entries it writes to, by PyTorch's convention for names."""
        if self.options.get("out") is not None:
            return tensors_in([self.options["out"]])
        name = getattr(self.func, "__name__", "")
        in_place = name.endswith("_") and not name.endswith("__") and name != "requires_grad_"
        return tensors_in(self.args[:1]) if in_place or name == "__setitem__" else []


class _ThisThread(local):
    """What each thread keeps for itself, as PyTorch does its stack of modes."""

    def __init__(self) -> None:
        self.interceptors: list[Interceptor] = []
        """Those that are on, from the outermost."""


_this_thread = _ThisThread()


class Interceptor(TorchFunctionMode):
    """One of our `TorchFunctionMode`s. PyTorch has no public way to ask which of them is on."""

    def __enter__(self) -> Self:
        _this_thread.interceptors.append(self)
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        _this_thread.interceptors.pop()
        super().__exit__(*error)


@contextmanager
def aside() -> Iterator[None]:
    """Turn off the innermost interceptor, for work that is no part of the model's call."""
    if not _this_thread.interceptors:
        yield
        return
    innermost = _this_thread.interceptors[-1]
    innermost.__exit__(None, None, None)
    try:
        yield
    finally:
        innermost.__enter__()
