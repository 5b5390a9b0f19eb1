"""All that this package uses of PyTorch that is not public, and what is lost without each name.

No other module touches a private name. Each is looked up when it is first needed, so a version of
PyTorch that has moved one still imports, and loses only the feature that needs it. Where there is a
slower way, that is taken with a warning. Where there is none, the feature raises an error. Both
give the name and the version.
"""

import sys
from collections.abc import Callable
from functools import cache
from math import prod
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor

from rkadjoint import EngineWarning
from rkadjoint.backend import warn

TRANSFORMS_ACTIVE = "torch._C:_are_functorch_transforms_active"
ALL_TRANSFORMS = "torch._functorch.pyfunctorch:retrieve_all_functorch_interpreters"
VMAP_TRANSFORM = "torch._functorch.pyfunctorch:VmapInterpreter"
ADD_BATCH_DIM = "torch._C._functorch:_add_batch_dim"
REMOVE_BATCH_DIM = "torch._C._functorch:_remove_batch_dim"
LEVEL_OF = "torch._C._functorch:maybe_get_level"
SAVED_TENSOR_HOOKS = "torch._C._autograd:_top_saved_tensors_default_hooks"
MAKE_FX = "torch.fx.experimental.proxy_tensor:make_fx"


@cache
def find(name: str) -> Any:
    """Look up one of the names above. It is None if this version of PyTorch lacks it."""
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _message(name: str, loss: str) -> str:
    return (
        f"PyTorch {torch.__version__} has no {name.replace(':', '.')}, so {loss}. Install a newer "
        "rkadjoint, or an older PyTorch."
    )


def _all_found(names: tuple[str, ...], loss: str) -> bool:
    """Whether PyTorch has all the names. If it does not, warn of the loss."""
    for name in names:
        if find(name) is None:
            warn(_message(name, loss), EngineWarning)
            return False
    return True


# The transforms of `torch.func`


class _RefusesTransforms(torch.autograd.Function):
    """A function with no `setup_context`, which every transform is documented to refuse."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def under_transforms() -> bool:
    """Whether the caller is inside a transform of `torch.func`. The name only saves time."""
    are_active = find(TRANSFORMS_ACTIVE)
    if are_active is not None:
        return are_active()
    try:
        _RefusesTransforms.apply()
    except RuntimeError:
        return True
    return False


def mapped_members() -> int:
    """Count the members that the `vmap`s around the caller have together."""
    if not under_transforms():
        return 1
    loss = "the engine is chosen as for one member, which may be slow under vmap"
    if not _all_found((ALL_TRANSFORMS, VMAP_TRANSFORM), loss):
        return 1
    transforms = find(ALL_TRANSFORMS)()
    return prod(x.batch_size() for x in transforms if isinstance(x, find(VMAP_TRANSFORM)))


def can_run_in_lockstep() -> bool:
    """Whether the functions are there that move between one member of a `vmap` and all of them."""
    loss = "the members of a batch are solved one after another"
    return _all_found((ADD_BATCH_DIM, REMOVE_BATCH_DIM, LEVEL_OF), loss)


# `torch.utils.checkpoint`


def in_a_checkpoint() -> bool:
    """Whether `torch.utils.checkpoint` is dropping the tensors that autograd saves.

    Without the name, any hooks on saved tensors are taken for those of a checkpoint. Setting them
    aside costs memory, and changes no gradient.
    """
    top_hooks = find(SAVED_TENSOR_HOOKS)
    if top_hooks is not None:
        hooks = top_hooks(True)
        return bool(hooks) and getattr(hooks[0], "__module__", None) == "torch.utils.checkpoint"
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("This only asks for the hooks."):
            return False
    except RuntimeError:
        return True


def warn_if_all_hooks_are_set_aside() -> None:
    """Say so if `in_a_checkpoint` cannot tell a checkpoint from other hooks."""
    _all_found((SAVED_TENSOR_HOOKS,), "hooks on saved tensors are ignored inside a solve")


# Tensors and the nodes of their graphs


def require_for_watching_calls() -> None:
    """Raise unless tensors and nodes have the attributes that the functions below read.

    PyTorch's own engine watches each call of a model with them, so that no gradient is lost.
    """
    if name := _missing_attribute():
        loss = "only the native engine can run a model"
        raise NotImplementedError(_message(name, loss))


@cache
def _missing_attribute() -> str | None:
    with torch.inference_mode(False), torch.enable_grad():
        leaf = torch.empty(0, device="cpu", requires_grad=True)
        node: Any = leaf.clone().grad_fn
    needed = [
        ("Tensor", leaf, "_version"),
        ("Tensor", leaf, "_base"),
        ("Tensor", leaf, "_backward_hooks"),
        ("Node", node, "_sequence_nr"),
        ("AccumulateGrad", node.next_functions[0][0], "variable"),
    ]
    for kind, owner, attribute in needed:
        if not hasattr(owner, attribute):
            return f"{kind}.{attribute}"
    return None


def version_of(tensor: Tensor) -> int:
    """A count that rises when the tensor, or a view of it, is written to."""
    return tensor._version


def base_of(tensor: Tensor) -> Tensor:
    """The tensor of which this one is a view, or else the tensor itself."""
    # The recorder asks too, and only to tidy up after a model that it then refuses.
    base = getattr(tensor, "_base", None)
    return tensor if base is None else base


def has_backward_hooks(tensor: Tensor) -> bool:
    """Whether `register_hook` has been called on the tensor."""
    return bool(tensor._backward_hooks)


def serial_number(node: Any) -> int:
    """A number that is larger for the nodes that this thread made later."""
    return node._sequence_nr()


def leaf_of(node: Any) -> Tensor | None:
    """The leaf whose gradient the node accumulates, or None for a node of another kind."""
    return getattr(node, "variable", None)


# Modules


def with_parts(
    module: torch.nn.Module,
    original: torch.nn.Module,
    parameter: Callable[[Any], Any],
    child: Callable[[torch.nn.Module], torch.nn.Module],
) -> torch.nn.Module:
    """Give `module` tables of its own, with what the functions make of the parts of `original`.

    `setattr` would not do, since it takes no plain tensor in the place of a parameter.
    """
    for table in ("_parameters", "_modules"):
        if not hasattr(original, table):
            loss = "a module in params cannot be differentiated (let f close over it instead)"
            raise NotImplementedError(_message(f"Module.{table}", loss))
    children = original._modules.items()
    vars(module).update(
        _parameters={name: parameter(x) for name, x in original._parameters.items()},
        _modules={name: None if x is None else child(x) for name, x in children},
    )
    return module


def is_replica(module: torch.nn.Module) -> bool:
    """Whether `DataParallel` made the module.

    Without the name, `odeint_adjoint` warns that a replica's weights are not its parameters.
    """
    return getattr(module, "_is_replica", False)


# The compiler


def compiler_is_loaded() -> bool:
    """Whether `torch.compile` may be in use. Loading it in order to ask would take seconds."""
    return "torch._dynamo" in sys.modules


def can_trace_operators() -> bool:
    """Whether `make_fx` is there, which turns a function into a graph of operators."""
    return _all_found((MAKE_FX,), "compile=True is ignored")


def trace_without_values(function: Callable[..., Tensor], examples: list[Tensor]) -> Any:
    """Turn a function into a graph of operators, by a call on tensors that have only shapes."""
    return find(MAKE_FX)(function, tracing_mode="fake", _allow_non_fake_inputs=True)(*examples)


def without_guards(compiled: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile ahead of time, for calls that the caller has checked to be like this one.

    That is recent and experimental. Where it fails, `compiled` checks each call itself.
    """
    try:
        ahead = compiled.aot_compile((arguments, {}))
        ahead.disable_guard_check()
    except Exception:
        return compiled
    return ahead
