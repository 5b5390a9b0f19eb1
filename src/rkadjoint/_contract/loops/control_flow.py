"""Loops and branches. What they change is their *carry*: nested tuples of arrays and scalars."""

import time
from collections.abc import Callable
from typing import Any

from rkadjoint._contract.loops.host import HostAndDevice
from rkadjoint._typing import Carry, Scalar


class ControlFlow(HostAndDevice):
    """The loops and branches whose conditions are not known before the solve starts."""

    def while_loop(
        self, unfinished: Callable[[Carry], Scalar], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """Apply `body` to the carry for as long as it is `unfinished`."""
        while unfinished(carry):
            carry = body(carry)
        return carry

    def while_stepping(
        self,
        unfinished: Callable[[Carry], Scalar],
        body: Callable[[Carry], Carry],
        carry: Carry,
        steps: int = 1,
    ) -> Carry:
        """A `while_loop` over the steps of a solve, of which each round takes about `steps`.

        This is where the members of a batch differ in length, which a backend may make use of.
        """
        return self.while_loop(unfinished, body, carry)

    def when(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """Apply `body` if `condition` holds. A backend may run it either way, and then select."""
        return body(carry) if condition else carry

    def rarely(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """Apply `body` if `condition` holds, and spend nothing on it otherwise."""
        return body(carry) if condition else carry

    def each_block(
        self, start: Scalar, stop: Scalar, body: Callable[[Any, int, Carry], Carry], carry: Carry
    ) -> Carry:
        """Cover `start:stop` with calls of `body(first, count, carry)`."""
        return body(start, stop - start, carry) if stop > start else carry

    def shapes_of(self, function: Callable[[], Carry]) -> Carry:
        """Return what `function` returns, as far as shapes and dtypes go."""
        return function()

    def notify(
        self, listener: Callable[[float], None], fraction: Scalar, after: Scalar = 0
    ) -> None:
        """Call `listener(fraction)`, but not before `after` has been computed."""
        listener(fraction)

    def clock(self, after: Scalar) -> Scalar:
        """The seconds since some fixed moment, read not before `after` has been computed."""
        if self.compiled:
            raise NotImplementedError(
                f"time_limit is given, but the loops of backend {self.adapter.name!r} have no "
                "clock. Limit the work with max_steps."
            )
        return time.monotonic()
