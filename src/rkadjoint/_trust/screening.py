"""The part of the default check of `sensitivities` that runs with the solver: its suspicion."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple, NoReturn

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.linear_solver import finite_part
from rkadjoint._contract.loops import Loops
from rkadjoint._contract.operation import Operation, Tape
from rkadjoint._derivatives.modes.differentiate import Differentiate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._problem.controllers import NOT_ZERO
from rkadjoint._problem.inputs import is_network, selected
from rkadjoint._problem.options import Tolerance
from rkadjoint._results import Report
from rkadjoint._trust import suspicion
from rkadjoint._typing import Array, Arrays, Mask

NUDGE = 0.05
"""The share by which the outputs are moved, to see how much the objectives depend on them."""
LARGE_INPUT = 1024
"""The size of a matrix from which its derivatives are just summed, which needs no copy of them."""
UNCHECKED_MODES = ("backsolve", "finite_difference")
"""The modes whose errors do not follow the tolerances, and which are there for comparison."""


class Screening(NamedTuple):
    """The numbers that are appended to the diagnosis. All are zero if nothing is suspect."""

    not_finite: Array
    """Whether a finite objective may have a derivative that is not."""
    suspicion: Array
    times: Array
    y0: Array
    params: Array
    """The least relative error that counts, for the derivatives by each kind of input."""

    @staticmethod
    def of(diagnosis: Array) -> "Screening":
        """Name the last columns of a diagnosis."""
        first = diagnosis.shape[-1] - len(Screening._fields)
        return Screening(*(diagnosis[..., k] for k in range(first, diagnosis.shape[-1])))


@dataclass(frozen=True, eq=False)
class Screened(Operation):
    """The operation of `sensitivities`, with a `Screening` appended to its diagnosis."""

    base: Differentiate

    differentiable_results = 0

    @property
    def adapter(self) -> Adapter:  # type: ignore[override]
        return self.base.adapter

    @property
    def differentiates_by(self) -> Mask:
        return self.base.differentiates_by

    def run(self, operands: Arrays, tape: Tape | None = None) -> Arrays:
        outputs, report, grid, value, diagnosis, *derivatives = self.base.run(operands)
        with self.adapter.registration.running():
            ivp = self.base.solve.ivp(operands)
            xp = ivp.loops.xp
            screening = self._screen(ivp, outputs, Report.of(report), value, tuple(derivatives))
            diagnosis = xp.concat([diagnosis, xp.stack(list(screening))])
        return outputs, report, grid, value, diagnosis, *derivatives

    def _screen(
        self, ivp: Ivp, outputs: Array, counts: Report, value: Array, derivatives: Arrays
    ) -> Screening:
        """The screening of the M objectives in `value`, all of which are judged together."""
        loops = ivp.loops
        xp = loops.xp
        wrt = self.base.wrt
        real = loops.real_dtype
        found = wrt.named(derivatives)
        params = selected(ivp.inputs.params, wrt.params)
        times = loops.to_device(ivp.inputs.times, real) if wrt.times else None
        responses = [
            _response(loops, (found.times,), (times,)),
            _response(loops, (found.y0,), (ivp.y0,)),
            _response(loops, selected(found.params, wrt.params), params),
        ]
        total = sum(x for x in responses if x is not None)
        not_finite = xp.astype(xp.any(xp.isfinite(value) & ~xp.isfinite(total)), real)
        zero = xp.zeros_like(not_finite)
        is_checked = self.base.request.mode not in UNCHECKED_MODES
        if not (is_checked and suspicion.can_be_repeated(ivp.options, ivp.ode)):
            return Screening(not_finite, zero, zero, zero, zero)

        def largest(sizes: Array | None) -> Array:
            return zero if sizes is None else xp.astype(xp.max(finite_part(xp, sizes)), real)

        objective, allowed = self._objective_sizes(ivp, outputs, value)
        sizes = suspicion.Sizes(largest(objective), largest(allowed), largest(total))
        level = sizes.suspicion(xp, loops.to_device(counts.accepted, real))
        threshold = suspicion.SUSPECT_IN_NETWORK if is_network(params) else suspicion.SUSPECT
        least_errors = [sizes.noise(xp) / (largest(x) + NOT_ZERO) for x in responses]
        numbers = [xp.where(level > threshold, x, zero) for x in (level, *least_errors)]
        return Screening(not_finite, *numbers)

    def _objective_sizes(self, ivp: Ivp, outputs: Array, value: Array) -> tuple[Array, Array]:
        """The `objective` and `allowed` of `Sizes`, each of shape `(M,)`.

        A cost is tried on other outputs. Its value will not do, as that of a good fit is near zero.
        """
        xp = ivp.loops.xp
        rtol, atol = Tolerance.least(ivp.loops, ivp.settings)
        if not self.base.reads_inputs:
            return xp.abs(value), atol + rtol * xp.abs(value)
        moved = self.base.objective((1 + NUDGE) * outputs[ivp.ode.events.rows :, :], ivp.inputs)
        objective = xp.maximum(xp.abs(moved - value) / NUDGE, xp.abs(value))
        largest_output = xp.max(finite_part(xp, xp.abs(outputs)))
        return objective, objective * (rtol + atol / (largest_output + atol))

    def refuse_derivative(self) -> NoReturn:
        self.base.refuse_derivative()

    def record(self, operands: Arrays, mask: Mask) -> NoReturn:
        self.refuse_derivative()

    def shortest_lengths(self, operands: Sequence[Any]) -> dict[int, int]:
        return self.base.shortest_lengths(operands)

    def working_bytes(self, operands: Arrays) -> int:
        return self.base.working_bytes(operands)


def _response(loops: Loops, derivatives: Arrays, inputs: Arrays) -> Array | None:
    """The change of each objective if each input changed by its size, of shape `(M,)`, or None.

    An array of zeros is taken to change by 1.
    """
    xp = loops.xp
    terms = []
    singles = []
    for derivative, x in zip(derivatives, inputs, strict=True):
        if derivative is None or 0 in x.shape:
            continue
        if x.ndim == 0 and x.dtype == loops.real_dtype:
            singles.append((derivative, x))
            continue
        sizes = xp.abs(x)
        sizes = sizes + xp.astype(xp.max(sizes) == 0, sizes.dtype)
        axes = tuple(range(1, derivative.ndim))
        if x.ndim > 1 and prod(x.shape) >= LARGE_INPUT:
            term = xp.abs(xp.sum(derivative, axis=axes)) * xp.max(sizes)
        else:
            changes = xp.abs(derivative) * sizes[None, ...]
            term = xp.sum(changes, axis=axes) if axes else changes
        terms.append(xp.astype(term, loops.real_dtype))
    if singles:
        # A model may take hundreds of single numbers, which are far quicker in one array.
        columns, numbers = (xp.stack(list(parts)) for parts in zip(*singles, strict=True))
        sizes = xp.abs(numbers) + xp.astype(numbers == 0, numbers.dtype)
        terms.append(xp.sum(xp.abs(columns) * sizes[:, None], axis=0))
    return sum(terms[1:], terms[0]) if terms else None
