"""Trial steps and retaken steps, as kernels that a backend may compile one by one."""

from collections.abc import Hashable
from typing import Any

from rkadjoint._forward.error import error_ratio
from rkadjoint._forward.ivp import Ivp
from rkadjoint._methods.method import Step
from rkadjoint._problem.controllers import norm_of
from rkadjoint._problem.equation import Field
from rkadjoint._problem.options import Tolerance
from rkadjoint._typing import Array, Arrays, Mask, Scalar


def kernel_key(ivp: Ivp, *details: Any) -> Hashable:
    """None for an implicit step, which spends its time in the framework's own derivatives."""
    key = None if ivp.method.implicit else ivp.ode.key
    method = ivp.options.method, ivp.method.interpolates
    return key and (key, ivp.ode.controlled, method, *details)


class Stepper:
    """Takes steps, on request with pullbacks to the state and the `wanted` parameters.

    Only the `first` pass may let `f` leave a trace. A `compact` stepper compiles to little code.
    """

    def __init__(self, ivp: Ivp, wanted: Mask, first: bool = False, compact: bool = False) -> None:
        self._f = ivp.f._replace(rhs=(first and ivp.ode.first_rhs) or ivp.ode.rhs)
        self._loops = loops = ivp.loops.compact() if compact else ivp.loops
        self._method = ivp.method.under(loops) if compact else ivp.method
        self._tolerance, self._controlled, self.wanted = ivp.tolerance, ivp.ode.controlled, wanted
        self._controller = ivp.options.controller if ivp.options.stepping == "adaptive" else None
        self._checks = ivp.options.check_finite
        judge = self._checks, type(self._controller), norm_of(self._controller)
        self._keys = kernel_key(ivp, "attempt", judge), kernel_key(ivp, "retake")

    def _field(self, params: Arrays, linearise: bool) -> Field:
        return Field(self._f.adapter, self._f.rhs, params, self.wanted if linearise else None)

    def resume(self, t: Array, y: Array, linearise: bool) -> Any:
        return self._method.resume(self._field(self._f.params, linearise), t, y)

    def attempt(
        self, times: Array, h: Scalar, y: Array, memory: Any, linearise: bool
    ) -> tuple[Step, Scalar]:
        """A trial step and its error ratio. A fixed step's is 0, or NaN if it is not finite."""
        taken, error = self._loops.fuse(self._keys[0], self._attempt)(
            times, h, y, memory, self._f.params, self._tolerance, linearise
        )
        return taken, self._loops.scalar(error)

    def retake(self, times: Array, h: Scalar, y: Array, linearise: bool = False) -> Step:
        return self._loops.fuse(self._keys[1], self._retake)(times, h, y, self._f.params, linearise)

    def _attempt(
        self,
        times: Array,
        h: Scalar,
        y: Array,
        memory: Any,
        params: Arrays,
        tolerance: Tolerance,
        linearise: bool,
    ) -> tuple[Step, Array]:
        xp, t = self._loops.xp, self._loops.to_device(times, self._loops.real_dtype)
        taken = self._method.step(self._field(params, linearise), t, h, y, memory)
        if self._controller is None:
            return taken, xp.sum(0 * xp.abs(taken.y_next if self._checks else t))
        judged = self._method, self._controller, tolerance, self._controlled
        return taken, error_ratio(*judged, h, y, taken)

    def _retake(self, times: Array, h: Scalar, y: Array, params: Arrays, linearise: bool) -> Step:
        t = self._loops.to_device(times, self._loops.real_dtype)
        return self._method.retake(self._field(params, linearise), t, h, y)
