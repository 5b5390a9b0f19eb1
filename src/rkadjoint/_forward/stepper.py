"""Trial steps and retaken steps, as kernels that a backend may compile one by one."""

from collections.abc import Hashable
from typing import Any

from rkadjoint._forward.error import error_ratio
from rkadjoint._forward.ivp import Ivp
from rkadjoint._methods.explicit import without_infinities
from rkadjoint._methods.method import Step
from rkadjoint._problem.controllers import norm_of
from rkadjoint._problem.equation import Field
from rkadjoint._problem.options import Tolerance
from rkadjoint._typing import Array, Arrays, Mask, Scalar


def kernel_key(ivp: Ivp, *details: object) -> Hashable:
    """The key under which a kernel with these `details` is compiled, or None if it is not.

    An implicit step is not, since it spends its time in the framework's own derivatives.
    """
    if ivp.method.implicit or not ivp.ode.key:
        return None
    method = ivp.options.method, ivp.method.interpolates
    return ivp.ode.key, ivp.ode.controlled, method, *details


def _with_finite_tangents(f: Field, size: int) -> Field:
    """An `f` for the first stage after a start or an event, with no infinite slope of a tangent.

    The tangents are the components from `size` on.
    """
    xp = f.adapter.traced_xp

    def rhs(t: Array, y: Array, *params: Array) -> Array:
        slope = f.rhs(t, y, *params)
        return xp.concat([slope[:size], without_infinities(xp, slope[size:])])

    return f._replace(rhs=rhs)


class Stepper:
    """The taker of single steps, on request with pullbacks to `y` and the `wanted` parameters.

    Only the `first` pass may let `f` leave a trace. A `compact` stepper compiles to little code.
    """

    def __init__(self, ivp: Ivp, wanted: Mask, first: bool = False, compact: bool = False) -> None:
        self.wanted = wanted
        self._f = ivp.f
        if first and ivp.ode.first_rhs is not None:
            self._f = ivp.f._replace(rhs=ivp.ode.first_rhs)
        self._loops = ivp.loops.compact() if compact else ivp.loops
        self._method = ivp.method.under(self._loops) if compact else ivp.method
        self._tolerance = ivp.tolerance
        self._ode = ivp.ode
        self._nonnegative = ivp.nonnegative
        self._controller = ivp.options.controller if ivp.options.stepping == "adaptive" else None
        self._checks = ivp.options.check_finite
        judge = self._checks, type(self._controller), norm_of(self._controller)
        self._attempt_key = kernel_key(ivp, "attempt", judge)
        self._retake_key = kernel_key(ivp, "retake")

    def _field(self, params: Arrays, linearise: bool) -> Field:
        """The right-hand side at the `params` that a kernel was given."""
        return Field(self._f.adapter, self._f.rhs, params, self.wanted if linearise else None)

    def resume(self, t: Array, y: Array, linearise: bool) -> Any:
        """The method's memory for a step from `y`, made anew."""
        f = self._field(self._f.params, linearise)
        if self._ode.lifts:
            f = _with_finite_tangents(f, self._ode.primal.size)
        return self._method.resume(f, t, y)

    def attempt(
        self, times: Array, h: Scalar, y: Array, memory: Any, linearise: bool
    ) -> tuple[Step, Scalar]:
        """A trial step and its error ratio. A fixed step's is 0, or NaN if it is not finite."""
        kernel = self._loops.fuse(self._attempt_key, self._attempt)
        taken, error = kernel(times, h, y, memory, self._f.params, self._tolerance, linearise)
        return self._settled(taken), self._loops.scalar(error)

    def retake(self, times: Array, h: Scalar, y: Array, linearise: bool = False) -> Step:
        """An accepted step, taken again as far as its adjoint needs it."""
        kernel = self._loops.fuse(self._retake_key, self._retake)
        return self._settled(kernel(times, h, y, self._f.params, linearise))

    def _settled(self, taken: Step) -> Step:
        """The step, with any component that has fallen through its floor put to rest."""
        if self._nonnegative is None:
            return taken
        return taken._replace(y_next=self._nonnegative.settled(taken.y_next))

    # The kernels, which depend on nothing but their arguments and their keys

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
        xp = self._loops.xp
        t = self._loops.to_device(times, self._loops.real_dtype)
        taken = self._method.step(self._field(params, linearise), t, h, y, memory)
        if self._controller is None:
            checked = taken.y_next if self._checks else t
            return taken, xp.sum(0 * xp.abs(checked))
        error = error_ratio(
            self._method, self._controller, tolerance, self._ode.controlled, h, y, taken
        )
        return taken, error

    def _retake(self, times: Array, h: Scalar, y: Array, params: Arrays, linearise: bool) -> Step:
        t = self._loops.to_device(times, self._loops.real_dtype)
        return self._method.retake(self._field(params, linearise), t, h, y)
