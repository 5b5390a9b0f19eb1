"""Dotted paths such as `"params.rates.k"`, by which `wrt` and `batch` pick a part of `params`."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from rkadjoint._contract.conversions import Conversions
from rkadjoint._plan.arguments import records
from rkadjoint._plan.arguments.checks import one_of
from rkadjoint._plan.arguments.containers import is_series

_PREFIX = "params."
_ABSENT = object()


class _Position:
    """A leaf that says where it stands among the leaves of `params`."""

    def __init__(self, index: int) -> None:
        self.index = index


def read_names(option: str, given: str | Iterable[str], choices: Collection[str]) -> frozenset[str]:
    """The one name or several that `option` holds. Each is a choice, or a path into `params`."""
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if not (isinstance(name, str) and name.startswith(_PREFIX)):
            one_of(option, name, choices)
    return frozenset(names)


def roots(names: Iterable[str]) -> frozenset[str]:
    """The arguments that the names and paths lead into."""
    return frozenset(name.partition(".")[0] for name in names)


def chosen_leaves(
    conversions: Conversions, option: str, names: Collection[str], tree: Any, count: int
) -> frozenset[int]:
    """Which of the `count` leaves of `params`, whose tree is `tree`, the names of `option` pick."""
    if "params" in names:
        return frozenset(range(count))
    paths = sorted(name for name in names if name.startswith(_PREFIX))
    if not paths:
        return frozenset()
    numbered = records.unflatten_unchecked(tree, [_Position(index) for index in range(count)])
    chosen = set()
    for path in paths:
        part = _follow(numbered, path.removeprefix(_PREFIX).split("."))
        leaves = [] if part is _ABSENT else records.flatten(conversions, part)[0]
        positions = {leaf.index for leaf in leaves if isinstance(leaf, _Position)}
        if not positions:
            raise ValueError(
                f"{option} names {path!r}, which params does not hold. After each dot, give a key, "
                "an attribute or a position in a tuple or list. An array is picked as a whole."
            )
        chosen |= positions
    return frozenset(chosen)


def _follow(value: Any, steps: list[str]) -> Any:
    """The part of `value` that the steps lead to, or `_ABSENT`."""
    if not steps:
        return value
    # A key may have dots of its own, as those of PyTorch's `named_parameters` do.
    for length in range(1, len(steps) + 1):
        child = _child(value, ".".join(steps[:length]))
        found = _ABSENT if child is _ABSENT else _follow(child, steps[length:])
        if found is not _ABSENT:
            return found
    return _ABSENT


def _child(value: Any, key: str) -> Any:
    """The entry, item or attribute of `value` that is written `key`, or `_ABSENT`."""
    if isinstance(value, Mapping) or is_series(value):
        return next((item for own, item in value.items() if str(own) == key), _ABSENT)
    if isinstance(value, tuple | list) and key.isdecimal():
        return value[int(key)] if int(key) < len(value) else _ABSENT
    return _ABSENT if isinstance(value, _Position) else getattr(value, key, _ABSENT)
