"""Trees in which autograd may be tracing whole tuples, lists and dicts."""

from typing import Any

from autograd.builtins import DictBox, SequenceBox
from autograd.tracer import getval

from rkadjoint._adapters import trees


def flatten(tree: Any) -> tuple[list[Any], trees.Tree]:
    return trees.flatten(tree, unwrap)


def unwrap(value: Any) -> Any:
    if type(value) is DictBox:
        return dict(value.items())
    if type(value) is SequenceBox:
        return type(getval(value))(value[i] for i in range(len(value)))
    return value
