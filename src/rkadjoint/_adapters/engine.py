"""Who runs and differentiates the user's functions: their framework, or the native engine."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from rkadjoint._adapters.base import Adapter, Captured
from rkadjoint._typing import Array, Arrays


class NotNative(ValueError):
    """The native engine cannot run this call, or the framework's is quicker."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The native engine cannot take the model: {reason}")
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason,)


class Subject(NamedTuple):
    """A function of arrays that the core makes out of the user's."""

    functions: tuple[Any, ...]
    """The user's."""
    build: Callable[[Any], Callable[..., Array]]
    """From a `Model`."""
    model: Any
    arguments: Callable[[], Arrays]
    """Some to try it out on: a time, a state and parameters."""
    memo: Callable[[], tuple[dict[Hashable, Any], Hashable]]
    """Where `rka.jit` keeps its recording, and under what key. Without that, a new dict."""
    lanes: int
    """Roughly how many derivatives will be taken together."""


class Engine:
    """The framework's own. The `excuse` is why the native engine did not take the call."""

    def __init__(self, adapter: Adapter, excuse: str | None = None) -> None:
        self.adapter = adapter
        """The one that the core runs under."""
        self.name, self._excuse = adapter.name, excuse

    def capture(self, subject: Subject, options: Any) -> Captured:
        function = subject.build(subject.model)
        captured = self.adapter._capture(function, subject.arguments(), options.compile)
        if captured.fault and self._excuse:
            return captured._replace(fault=f"{captured.fault}\n{self._excuse}")
        return captured

    def runnable(self, operation: Any, options: Any, *details: Hashable) -> Any:
        """An operation made of what was captured, in the form that takes the backend's arrays."""
        return operation
