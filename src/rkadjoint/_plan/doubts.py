"""The end of the default check of `sensitivities`: a repeat confirms or clears a suspicion."""

from typing import Any

import numpy as np

from rkadjoint._plan.arguments.call import Operands
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.derivatives import TIME_INPUTS, DerivativeLeaves
from rkadjoint._plan.plan import Outcome, Plan
from rkadjoint._problem.controllers import NOT_ZERO
from rkadjoint._results import Report
from rkadjoint._trust import suspicion, tightening
from rkadjoint._trust.screening import Screening
from rkadjoint._typing import Array, Arrays, Namespace, NumpyArray
from rkadjoint._warnings import warn


def no_doubts(plan: Plan, outcome: Outcome) -> bool | Array:
    """What `s.doubtful` holds if the screening has found nothing."""
    if not plan.mapped:
        return False
    return _for_the_user(plan, outcome, np.zeros(plan.outline.members, bool))


def is_cleared(plan: Plan, operands: Operands, outcome: Outcome, diagnosis: NumpyArray) -> bool:
    """Whether all that a single solve's diagnosis holds is a suspicion like one that was cleared.

    An optimiser may come here on every call, so it is kept quick.
    """
    if plan.mapped:
        return False
    numbers = diagnosis.tolist()
    first = len(numbers) - len(Screening._fields)
    screening = Screening(*numbers[first:])
    if screening.not_finite or any(numbers[:first]):
        return False
    adapter = plan.outline.adapter
    steps = Report(*values_of(adapter, outcome.report).tolist()).accepted
    settings = values_of(adapter, operands.settings)
    solve = plan.solve
    suspect = suspicion.Suspect.of(solve.options, solve.ode, settings, steps, screening.suspicion)
    return suspicion.was_cleared(suspect)


def known_doubts(
    plan: Plan, operands: Operands, outcome: Outcome, diagnosis: NumpyArray
) -> bool | Array:
    """Whether the derivatives are doubtful, with a warning if any are.

    The `diagnosis` has a row for each member of a batch, and zeros for one that has failed.
    """
    screening = Screening.of(diagnosis)
    with np.errstate(all="ignore"):
        leaves = _on_host(plan, outcome.further)
        not_finite = (screening.not_finite != 0) & _has_needless_nan(plan, leaves)
        far_off = np.zeros_like(not_finite)
        if screening.suspicion.any():
            far_off = _confirmed(plan, operands, outcome, screening)
    if not_finite.any():
        warn(suspicion.NOT_FINITE)
    if far_off.any():
        warn(suspicion.DOUBTFUL)
    return _for_the_user(plan, outcome, not_finite | far_off)


def traced_doubts(plan: Plan, operands: Operands, outcome: Outcome) -> Array:
    """Whether the derivatives are doubtful, while a transformation hides their values.

    A compiled program repeats the computation if it must. Otherwise the suspicion has to stand.
    """
    adapter = plan.outline.adapter
    xp = adapter.xp
    options = plan.solve.options
    leaves: DerivativeLeaves = outcome.further
    screening = Screening.of(leaves.diagnosis)
    counts = Report.of(outcome.report)
    has_ended = (counts.status == 0) & (leaves.diagnosis[..., 0] == 0)
    not_finite = has_ended & (screening.not_finite != 0) & _has_needless_nan(plan, leaves, xp)
    is_suspect = has_ended & (screening.suspicion != 0)
    if not (adapter.registration.compiles_by_default and options.compile):
        return not_finite | is_suspect
    if not suspicion.can_be_repeated(options, plan.solve.ode):
        return not_finite
    loops = adapter.loops(leaves.diagnosis.dtype, None, True)

    def confirm(_: Array) -> Array:
        settings = loops.to_host(operands.settings)
        rtol = xp.min(tightening.rtols_of(options, settings))
        attempts = loops.scalar(xp.max(counts.accepted + counts.rejected))
        factor = loops.scalar(tightening.factor_for_check(xp, options, rtol, loops.eps, attempts))
        repeat = plan.run(
            operands._replace(settings=tightening.scaled(xp, options, settings, factor))
        )
        return _differ(xp, plan, leaves, repeat.further, screening, suspicion.FAR_OFF)

    far_off = loops.rarely(xp.any(is_suspect), confirm, xp.zeros_like(is_suspect))
    return not_finite | (is_suspect & far_off)


def _confirmed(
    plan: Plan, operands: Operands, outcome: Outcome, screening: Screening
) -> NumpyArray:
    """Whether the derivatives of each suspect member are far off, as a repeat shows."""
    adapter = plan.outline.adapter
    options = plan.solve.options
    ode = plan.solve.ode
    settings = values_of(adapter, operands.settings)
    counts = Report.of(values_of(adapter, outcome.report))
    is_suspect = screening.suspicion != 0
    steps = float(counts.accepted.sum())
    suspect = suspicion.Suspect.of(options, ode, settings, steps, float(screening.suspicion.sum()))
    if suspicion.was_cleared(suspect):
        return np.zeros_like(is_suspect)

    rtol = tightening.rtols_of(options, settings).min()
    eps = float(np.finfo(plan.outline.real).eps)
    attempts = np.where(is_suspect, counts.accepted + counts.rejected, 0).max()
    factor = float(tightening.factor_for_check(np, options, rtol, eps, attempts))
    leaves = _on_host(plan, outcome.further)
    repeat = plan.run(operands._replace(settings=tightening.scaled(np, options, settings, factor)))
    repeated = _on_host(plan, repeat.further)

    def differ_by(share: float) -> NumpyArray:
        return is_suspect & _differ(np, plan, leaves, repeated, screening, share)

    if not differ_by(suspicion.CLEARLY_GOOD).any():
        suspicion.CLEARED.append(suspect)
    return differ_by(suspicion.FAR_OFF)


def _differ(
    xp: Namespace,
    plan: Plan,
    leaves: DerivativeLeaves,
    repeated: DerivativeLeaves,
    screening: Screening,
    share: float,
) -> Array:
    """Whether each member's derivatives by some input differ by that `share` of their largest."""
    differ = xp.zeros_like(screening.suspicion != 0)
    for name, items in leaves.derivatives.items():
        first = _arrays_in(items)
        second = _arrays_in(repeated.derivatives[name])
        changes = tuple(a - b for a, b in zip(first, second, strict=True))
        if changes:
            size = _largest(xp, plan, first)
            least = getattr(screening, "times" if name in TIME_INPUTS else name)
            noise = least * (size + NOT_ZERO)
            allowed = share * xp.minimum(size, _largest(xp, plan, second))
            differ = differ | (_largest(xp, plan, changes) > xp.maximum(noise, allowed))
    return differ


def _largest(xp: Namespace, plan: Plan, arrays: Arrays) -> Array:
    """The largest finite size among the entries of each member."""
    members = (plan.outline.members,) if plan.mapped else ()
    sizes = xp.concat([xp.reshape(xp.abs(x), (*members, -1)) for x in arrays], axis=-1)
    return xp.max(xp.where(xp.isfinite(sizes), sizes, xp.zeros_like(sizes)), axis=-1)


def _has_needless_nan(plan: Plan, leaves: DerivativeLeaves, xp: Namespace = np) -> Array:
    """Whether each member has a finite objective with a derivative that is not finite."""
    members = (plan.outline.members,) if plan.mapped else ()
    found = xp.zeros_like(leaves.diagnosis[..., 0] != 0)
    for items in leaves.derivatives.values():
        for value, item in zip(leaves.value, items, strict=True):
            for derivative in _arrays_in(item):
                by_objective = xp.reshape(derivative, (*value.shape, -1))
                is_lost = xp.isfinite(value) & ~xp.all(xp.isfinite(by_objective), axis=-1)
                found = found | xp.any(xp.reshape(is_lost, (*members, -1)), axis=-1)
    return found


def _arrays_in(item: Any) -> Arrays:
    """The arrays with any entries in a nesting of lists."""
    if isinstance(item, list | tuple):
        return tuple(array for part in item for array in _arrays_in(part))
    return () if item is None or 0 in item.shape else (item,)


def _on_host(plan: Plan, leaves: DerivativeLeaves) -> DerivativeLeaves:
    """The leaves as NumPy's arrays."""

    def converted(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [converted(part) for part in item]
        return None if item is None else values_of(plan.outline.adapter, item)

    derivatives = {name: converted(items) for name, items in leaves.derivatives.items()}
    return DerivativeLeaves(converted(leaves.diagnosis), converted(leaves.value), derivatives)


def _for_the_user(plan: Plan, outcome: Outcome, flags: NumpyArray) -> bool | Array:
    """The flags as a `bool`, or for a batch as an array of the framework."""
    if not plan.mapped:
        return bool(flags)
    return plan.outline.adapter.conversions.asarray(flags, None, outcome.states.y_final[0])
