"""A trigger, which is true or false, as a condition that crosses zero when it turns true."""

from rkadjoint.sbml import terms
from rkadjoint.sbml.files import UnsupportedError
from rkadjoint.sbml.terms import Term, apply

TIE_BREAK = terms.number(1e-300)
"""Moves a condition off zero where two sides are equal, so that `>` and `>=` differ."""
STEPWISE = ("floor", "ceil")


def crossing(place: str, trigger: Term, moving: set[Term]) -> tuple[Term, int] | None:
    """Return the condition and the direction of a trigger, or None if only an event can change it.

    Args:
        place: Where the trigger stands, for a message.
        trigger: The trigger.
        moving: The time, and the states that have a slope.
    """
    parts = terms.ordered([trigger])
    if moving.isdisjoint(parts):
        return None
    drifting = set(moving)
    for part in parts:
        holds_still = part.is_logical or part.kind in STEPWISE
        if not holds_still and not drifting.isdisjoint(part.operands):
            drifting.add(part)
    can_jump = any(part.kind in ("where", *STEPWISE) for part in parts)
    if trigger.kind == "==" and not can_jump:
        return apply("-", *trigger.operands), 0

    margins: dict[Term, Term] = {}
    for part in parts:
        if part.kind in terms.CONNECTIVES:
            kind = {"and": "min", "or": "max", "not": "negative"}[part.kind]
            margins[part] = apply(kind, *(margins[operand] for operand in part.operands))
        elif part.is_logical and drifting.isdisjoint(part.operands):
            margins[part] = apply("where", part, terms.ONE, terms.number(-1))
        elif part.kind == "==":
            raise UnsupportedError(
                f"{place}: an equality of quantities that change continuously is not supported as "
                "a part of an event's trigger. Use an inequality."
            )
        elif part.is_logical:
            gap = apply("-", *part.operands)
            margins[part] = apply("-" if part.kind == ">" else "+", gap, TIE_BREAK)
    return margins[trigger], 1
