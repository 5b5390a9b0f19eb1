"""What this package uses of autograd beyond `autograd.extend` and `autograd.numpy`.

A name that autograd has moved becomes a `Missing`, which is an error only when it is used. So an
import never fails for it, and only the feature that needs it is lost.
"""

from importlib import import_module
from importlib.metadata import version
from typing import Any, NoReturn

from autograd.builtins import DictBox, SequenceBox
from autograd.extend import Box
from autograd.tracer import getval, isbox

__all__ = ["Box", "DictBox", "SequenceBox", "getval", "isbox"]


class MovedNameError(NotImplementedError):
    """A feature needs a private name that this version of autograd does not have."""


class Missing:
    """What stands for a name that autograd has moved. It is false, and any use of it raises."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _raise(self, *_: Any, **__: Any) -> NoReturn:
        raise MovedNameError(
            f"This needs {self._name}, which autograd {version('autograd')} does not have. Use "
            "autograd 1.9.1, or write the model so that the native engine can record it."
        )

    __call__ = __getattr__ = __getitem__ = __contains__ = _raise

    def __bool__(self) -> bool:
        return False


def _find(module_name: str, name: str) -> Any:
    try:
        return getattr(import_module(module_name), name)
    except (ImportError, AttributeError):
        return Missing(f"{module_name}.{name}")


# Tracing. Without these, autograd's engine has no derivatives.
new_box = _find("autograd.tracer", "new_box")
trace_stack = _find("autograd.tracer", "trace_stack")
primitives = _find("autograd.tracer", "trace_primitives_map")
"""autograd's primitive for each function that it wraps."""
primitive_vjps = _find("autograd.core", "primitive_vjps")
add_outgrads = _find("autograd.core", "add_outgrads")

# The primitives behind public functions. Without one, its lanes are taken one at a time.
sparse_add = _find("autograd.core", "sparse_add")
array_of_parts = _find("autograd.numpy.numpy_wrapper", "array_from_args")
array_of_one = _find("autograd.numpy.numpy_wrapper", "_array_from_scalar_or_array")
concatenate_parts = _find("autograd.numpy.numpy_wrapper", "concatenate_args")
parse_einsum_input = _find("autograd.numpy.numpy_wrapper", "parse_einsum_input")

ArrayBox: Any = _find("autograd.numpy.numpy_boxes", "ArrayBox") or Box
"""The class of a traced array or number."""
get_item = getattr(ArrayBox, "__getitem__", Missing("ArrayBox.__getitem__"))


def primitive_of(function: Any) -> Any:
    """Return autograd's primitive for one of NumPy's functions, as a key of a table of rules."""
    missing = Missing(f"a primitive for {function.__name__}")
    return primitives.get(function, missing) if primitives else missing


def is_differentiating() -> bool:
    """Whether autograd may be tracing a function that has led here."""
    return not trace_stack or trace_stack.top >= 0


def is_users_rule(rule: Any) -> bool:
    """Whether a derivative rule was defined outside autograd and rkadjoint."""
    makers = [rule]
    for cell in getattr(rule, "__closure__", None) or ():
        content = cell.cell_contents
        makers += content.values() if type(content) is dict else [content]
    homes = [getattr(maker, "__globals__", {}).get("__name__") for maker in makers]
    return any(home and not home.startswith(("autograd", "rkadjoint")) for home in homes)
