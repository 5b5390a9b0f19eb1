"""The part of the default check of `sensitivities` that runs with the solver: its suspicion."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.linear_solver import finite_part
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
    """The operation of `sensitivities`, whose responses become a `Screening` in its diagnosis."""

    base: Differentiate

    differentiable_results = 0

    @property
    def adapter(self) -> Adapter:  # type: ignore[override]
        return self.base.adapter

    @property
    def differentiates_by(self) -> Mask:
        return self.base.differentiates_by

    def run(self, operands: Arrays, tape: Tape | None = None) -> Arrays:
        outputs, report, grid, value, diagnosis, responses, *derivatives = self.base.run(operands)
        with self.adapter.registration.running():
            ivp = self.base.solve.ivp(operands)
            xp = ivp.loops.xp
            screening = self._screen(ivp, outputs, Report.of(report), value, responses)
            diagnosis = xp.concat([diagnosis, xp.stack(list(screening))])
        return outputs, report, grid, value, diagnosis, *derivatives

    def _screen(
        self, ivp: Ivp, outputs: Array, counts: Report, value: Array, responses: Array
    ) -> Screening:
        """The screening of the M objectives in `value`, all of which are judged together."""
        loops = ivp.loops
        xp = loops.xp
        wrt = self.base.wrt
        real = loops.real_dtype
        params = selected(ivp.inputs.params, wrt.params)
        total = responses[:, 0] + responses[:, 1] + responses[:, 2]
        not_finite = xp.astype(xp.any(xp.isfinite(value) & ~xp.isfinite(total)), real)
        zero = xp.zeros_like(not_finite)
        is_checked = self.base.request.mode not in UNCHECKED_MODES
        if not (is_checked and suspicion.can_be_repeated(ivp.options, ivp.ode)):
            return Screening(not_finite, zero, zero, zero, zero)

        def largest(sizes: Array) -> Array:
            return xp.astype(xp.max(finite_part(xp, sizes)), real)

        objective, allowed = self._objective_sizes(ivp, outputs, value)
        sizes = suspicion.Sizes(largest(objective), largest(allowed), largest(total))
        level = sizes.suspicion(xp, loops.to_device(counts.accepted, real))
        threshold = suspicion.SUSPECT_IN_NETWORK if is_network(params) else suspicion.SUSPECT
        least_errors = [sizes.noise(xp) / (largest(responses[:, k]) + NOT_ZERO) for k in range(3)]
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
