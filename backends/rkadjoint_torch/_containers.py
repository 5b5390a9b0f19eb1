"""Modules and sparse tensors in `params`, as trees of dense tensors."""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.parameter import is_lazy

from rkadjoint_torch import _internals, _sparse
from rkadjoint_torch._model.interceptor import active_interceptor
from rkadjoint_torch._transforms import same_memory


class _ModuleLeaves:
    """A module, taken apart.

    Attributes:
        leaves: The module itself, which keeps `rka.jit` from freezing it, then its parameters.
    """

    def __init__(self, module: Module) -> None:
        self._module = module
        self._has_script = any(isinstance(x, torch.jit.ScriptModule) for x in module.modules())
        # A parameter that two layers share is listed once.
        homes = {
            id(parameter): (owner, name)
            for owner in module.modules()
            for name, parameter in owner.named_parameters(recurse=False)
            if not is_lazy(parameter)
        }
        self._homes = list(homes.values())
        self.leaves = [module, *self._parameters_now()]

    def _parameters_now(self) -> list[Tensor]:
        return [getattr(owner, name) for owner, name in self._homes]

    def built(self, leaves: list[Any]) -> Module:
        """Build a module that computes with these leaves. The first is None in a derivative.

        A model gets the module itself wherever that will do, since it may keep state in it.
        """
        pairs = list(zip(self._parameters_now(), leaves[1:], strict=True))
        substitutes = {id(own): new for own, new in pairs}
        if leaves[0] is None:
            return _twin(self._module, substitutes)
        interceptor = active_interceptor.get()
        if interceptor is not None:
            interceptor.substitutes.update(substitutes)
            interceptor.passed_parameters += pairs
            interceptor.has_passed_script |= self._has_script
            return self._module
        if all(new is own or _is_plain_alias(new, own) for own, new in pairs):
            return self._module
        return _twin(self._module, substitutes)


def _is_plain_alias(new: Any, own: Tensor) -> bool:
    """Whether `own` can serve for `new`: they share their memory, and no graph is being built."""
    return not torch.is_grad_enabled() and type(new) is Tensor and same_memory(new, own)


def _twin(module: Module, substitutes: dict[int, Any]) -> Module:
    """Make a module that shares all but the parameters, which it looks up by their ids."""
    if isinstance(module, torch.jit.ScriptModule):
        twin = Module()
    else:
        twin = object.__new__(type(module))
        vars(twin).update(vars(module))
    return _internals.with_parts(
        twin,
        module,
        parameter=lambda own: substitutes.get(id(own), own),
        child=lambda own: _twin(own, substitutes),
    )


class _SparseLeaves:
    """A sparse tensor, taken apart.

    Attributes:
        leaves: Its pattern, then its values.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._pattern = _sparse.SparsePattern(tensor)
        self.leaves = [self._pattern, _sparse.values_of(tensor)]

    def built(self, leaves: list[Any]) -> Tensor | None:
        """Build the tensor with these leaves, or None if its derivative was left out."""
        _, values = leaves
        return None if values is None else self._pattern.filled(values)


_Parts = _ModuleLeaves | _SparseLeaves


class _ExpandedTree(NamedTuple):
    """The structure of a tree, some of whose leaves have been taken apart further."""

    tree: Any
    parts: tuple[_Parts | None, ...]
    """For each leaf of `tree`, what it was taken apart into, or None."""

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        remaining = iter(leaves)
        outer_leaves = []
        for part in self.parts:
            if part is None:
                outer_leaves.append(next(remaining))
            else:
                outer_leaves.append(part.built(list(islice(remaining, len(part.leaves)))))
        return self.tree.unflatten(outer_leaves)

    def flatten_up_to(self, value: Any) -> list[Any]:
        raise TypeError("y0 holds a module or a sparse tensor. Give dense tensors.")


def _taken_apart(leaf: Any) -> _Parts | None:
    if isinstance(leaf, Module):
        return _ModuleLeaves(leaf)
    if isinstance(leaf, Tensor) and leaf.layout != torch.strided:
        return _SparseLeaves(leaf)
    return None


def expanded(leaves: list[Any], tree: Any) -> tuple[list[Any], Any]:
    """Take apart the modules and sparse tensors among a tree's leaves. Return leaves and a tree."""
    parts = tuple(map(_taken_apart, leaves))
    if not any(parts):
        return leaves, tree
    inner_leaves: list[Any] = []
    for leaf, part in zip(leaves, parts, strict=True):
        inner_leaves += [leaf] if part is None else part.leaves
    return inner_leaves, _ExpandedTree(tree, parts)
