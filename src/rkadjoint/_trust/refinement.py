"""Global error control: a computation is repeated with tighter tolerances until it settles.

Two results that agree to the tolerances that were asked for vouch for the finer of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import ArrayType, Auditor, Operation, Tape
from rkadjoint._derivatives.operation import SolveOperation
from rkadjoint._forward.ivp import Ivp
from rkadjoint._problem.inputs import Inputs
from rkadjoint._problem.options import Tolerance
from rkadjoint._problem.probes import irregular_matrix
from rkadjoint._results import Report
from rkadjoint._trust import tightening
from rkadjoint._trust.screening import Screened
from rkadjoint._typing import Arrays, Mask, Scalar

AGREEMENT = 2.0
"""The tolerances by which two results may differ. The finer one's error is a small part of that."""


class _Candidate(NamedTuple):
    """The arrays that must meet the tolerances, from one computation."""

    arrays: Arrays
    has_failed: Scalar = False


class _Refinement(NamedTuple):
    """The state of the search for tolerances that are tight enough."""

    arrays: Arrays | None
    """The finest results so far. Before the first, a compiled loop has zeros of their shapes."""
    factor: Scalar
    """The factor on the tolerances that gave them."""
    next_factor: Scalar
    is_first: Scalar = True
    has_settled: Scalar = False
    goes_on: Scalar = True


@dataclass(frozen=True, eq=False)
class Refined(Operation):
    """A solve, or `sensitivities`, whose results and derivatives meet the tolerances themselves.

    If they cannot, the finest that were found are given, and the report says that it is `unmet`.
    """

    base: SolveOperation | Screened

    @property
    def adapter(self) -> Adapter:  # type: ignore[override]
        return self.base.adapter

    @property
    def differentiable_results(self) -> int:  # type: ignore[override]
        return self.base.differentiable_results

    @property
    def differentiates_by(self) -> Mask:
        return self.base.differentiates_by

    @property
    def auditor(self) -> Auditor | None:  # type: ignore[override]
        return self.base.auditor

    # The results

    def run(self, operands: Arrays, tape: Tape | None = None) -> Arrays:
        def candidate(operands: Arrays) -> _Candidate:
            outputs, report, _, *further = self.base.run(operands)
            # Those of sensitivities are the value, a diagnosis, and the derivatives.
            return _Candidate((outputs, *further[:1], *further[2:]), Report.of(report).status != 0)

        return self._final(operands, candidate, self.base.run)

    def record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, None]:
        """The results, with a verdict that covers the derivatives of an arbitrary objective too.

        The derivatives that are asked for later have no report in which to say that they failed.
        """

        def candidate(operands: Arrays) -> _Candidate:
            (outputs, report, _), tape = self.base.record(operands, mask)
            loops = self._ivp(operands).loops
            bars = irregular_matrix(loops, *outputs.shape)[None, ...]
            cotangents = self.base.pull(operands, mask, (bars,), tape)
            return _Candidate((outputs, *cotangents), Report.of(report).status != 0)

        if not self.differentiable_results:
            self.refuse_derivative()
        return self._final(operands, candidate, lambda x: self.base.run_for(x, mask)), None

    def _final(
        self,
        operands: Arrays,
        candidate: Callable[[Arrays], _Candidate],
        results: Callable[[Arrays], Arrays],
    ) -> Arrays:
        """The `results` at the tolerances where the `candidate` settles, or else `unmet`."""
        ivp = self._ivp(operands)
        host = ivp.loops.host
        found = self._settled(ivp, operands, candidate, starts_with_outputs=True)
        outputs, report, *others = results(_with_factor(ivp, operands, found.factor))
        is_unmet = ivp.loops.integer(ivp.loops.scalars.logical_not(found.has_settled))
        column = host.asarray(np.array(Report._fields) == "unmet", dtype=host.int32)
        return outputs, host.asarray(report + is_unmet * column, dtype=host.int32), *others

    # The derivatives

    def push(self, operands: Arrays, mask: Mask, tangents: Arrays, tape: Any) -> Arrays:
        return self._derivative(operands, lambda x: self.base.push(x, mask, tangents, None))

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Any) -> Arrays:
        return self._derivative(operands, lambda x: self.base.pull(x, mask, bars, None))

    def push_of_push(self, mask: Mask, operands: Arrays, outer: Mask, tangents: Arrays) -> Arrays:
        return self._derivative(
            operands, lambda x: self.base.push_of_push(mask, x, outer, tangents)
        )

    def pull_of_push(self, mask: Mask, operands: Arrays, outer: Mask, bars: Arrays) -> Arrays:
        return self._derivative(operands, lambda x: self.base.pull_of_push(mask, x, outer, bars))

    def _derivative(self, operands: Arrays, derivative: Callable[[Arrays], Arrays]) -> Arrays:
        """The finest result of a `derivative`, which is NaN where its solve has failed."""
        if not self.differentiable_results:
            self.refuse_derivative()
        found = self._settled(self._ivp(operands), operands, lambda x: _Candidate(derivative(x)))
        assert found.arrays is not None
        return found.arrays

    # The search

    def _ivp(self, operands: Arrays) -> Ivp:
        solve = self.base.base.solve if isinstance(self.base, Screened) else self.base
        return solve.ivp(operands)

    def _settled(
        self,
        ivp: Ivp,
        operands: Arrays,
        candidate: Callable[[Arrays], _Candidate],
        starts_with_outputs: bool = False,
    ) -> _Refinement:
        """Tighten the tolerances until two candidates agree, or until that is of no more use."""
        loops = ivp.loops
        scalars = loops.scalars
        least = Tolerance.least(loops, ivp.settings)
        finest = tightening.LEAST_ROUNDINGS * loops.eps / least.rtol

        def refine(state: _Refinement) -> _Refinement:
            found = candidate(_with_factor(ivp, operands, state.next_factor))
            is_later = scalars.logical_not(state.is_first)
            agrees = is_lost = False
            if state.arrays is not None:
                tolerances = [least] * len(found.arrays)
                if starts_with_outputs:
                    tolerances[0] = Tolerance.of(loops, ivp.settings, ivp.ode.size)
                agrees = is_later & _agree(ivp, state.arrays, found.arrays, tolerances)
                if not starts_with_outputs:
                    is_lost = is_later & _has_new_nan(ivp, state.arrays, found.arrays)
            has_failed = found.has_failed | is_lost
            is_usable = scalars.logical_not(has_failed)
            arrays, factor = loops.when(
                is_usable | state.is_first,
                lambda _: (found.arrays, state.next_factor),
                (state.arrays, state.factor),
            )
            next_factor = scalars.maximum(tightening.TIGHTER * factor, finest)
            has_room = next_factor * tightening.LOOSER <= factor
            goes_on = is_usable & has_room & scalars.logical_not(agrees)
            return _Refinement(arrays, factor, next_factor, False, is_usable & agrees, goes_on)

        blank = None
        if loops.compiled:
            shapes = loops.shapes_of(lambda: candidate(operands).arrays)
            blank = tuple(loops.zeros(x.shape, x.dtype) for x in shapes)
        # Near the limit of the precision, the first candidate must be looser than was asked.
        first = scalars.maximum(2 * tightening.LOOSER * finest, 1.0)
        return loops.while_loop(lambda x: x.goes_on, refine, _Refinement(blank, first, first))

    def refuse_derivative(self) -> NoReturn:
        self.base.refuse_derivative()

    def result_types(self, operands: Sequence[Any]) -> list[ArrayType] | None:
        return self.base.result_types(operands)

    def shortest_lengths(self, operands: Sequence[Any]) -> dict[int, int]:
        return self.base.shortest_lengths(operands)

    def working_bytes(self, operands: Arrays) -> int:
        return 2 * self.base.working_bytes(operands)


def _with_factor(ivp: Ivp, operands: Arrays, factor: Scalar) -> Arrays:
    """The operands, with both tolerances multiplied by `factor`."""
    inputs = Inputs.of(operands)
    settings = ivp.loops.to_host(inputs.settings)
    settings = tightening.scaled(ivp.loops.host, ivp.options, settings, factor)
    return inputs._replace(settings=settings).operands()


def _agree(ivp: Ivp, coarse: Arrays, fine: Arrays, tolerances: Sequence[Tolerance]) -> Scalar:
    """Whether all entries agree to their tolerances, or are not finite in either."""
    xp = ivp.loops.xp
    agrees: Scalar = True
    for old, new, tolerance in zip(coarse, fine, tolerances, strict=True):
        if 0 not in new.shape:
            is_close = xp.abs(new - old) <= AGREEMENT * tolerance.at(xp.abs(new))
            is_blank = ~xp.isfinite(new) & ~xp.isfinite(old)
            agrees = agrees & ivp.loops.flag(xp.all(is_close | is_blank))
    return agrees


def _has_new_nan(ivp: Ivp, coarse: Arrays, fine: Arrays) -> Scalar:
    """Whether an entry that was finite is so no longer."""
    xp = ivp.loops.xp
    has_new: Scalar = False
    for old, new in zip(coarse, fine, strict=True):
        if 0 not in new.shape:
            has_new = has_new | ivp.loops.flag(xp.any(xp.isfinite(old) & ~xp.isfinite(new)))
    return has_new
