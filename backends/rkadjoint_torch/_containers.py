"""Modules and sparse tensors in `params`, as trees of dense tensors."""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rkadjoint_torch import _sparse
from rkadjoint_torch._model.watch import active_watch
from rkadjoint_torch._transforms import same_memory


class _Module:
    """Its leaves are itself, which keeps `rka.jit` from freezing it, and its parameters."""

    def __init__(self, module: torch.nn.Module) -> None:
        self.module = module
        homes = {
            id(parameter): (owner, name)
            for owner in module.modules()
            for name, parameter in owner.named_parameters(recurse=False)
            if not is_lazy(parameter)
        }
        self.has_script = any(isinstance(x, torch.jit.ScriptModule) for x in module.modules())
        self.homes = list(homes.values())
        self.leaves = [module, *self._current()]

    def _current(self) -> list[Tensor]:
        return [getattr(owner, name) for owner, name in self.homes]

    def built(self, leaves: list[Any]) -> torch.nn.Module:
        """A model gets the module itself wherever that will do, since it may keep state in it."""
        pairs = list(zip(self._current(), leaves[1:], strict=True))
        table = {id(own): new for own, new in pairs}
        if leaves[0] is None:
            return _twin(self.module, table)
        if (watch := active_watch.get()) is not None:
            watch.table.update(table)
            watch.passed += pairs
            watch.has_script |= self.has_script
            return self.module
        if all(new is own or _holds_values_of(new, own) for own, new in pairs):
            return self.module
        return _twin(self.module, table)


def _holds_values_of(new: Any, own: Tensor) -> bool:
    return not torch.is_grad_enabled() and type(new) is Tensor and same_memory(new, own)


def _twin(module: torch.nn.Module, table: dict[int, Any]) -> torch.nn.Module:
    """It shares all but the parameters, which are looked up in `table` by their ids."""
    is_script = isinstance(module, torch.jit.ScriptModule)
    twin = torch.nn.Module() if is_script else object.__new__(type(module))
    if not is_script:
        vars(twin).update(vars(module))
    vars(twin).update(
        _parameters={name: table.get(id(x), x) for name, x in module._parameters.items()},
        _modules={name: x if x is None else _twin(x, table) for name, x in module._modules.items()},
    )
    return twin


class _Sparse:
    def __init__(self, tensor: Tensor) -> None:
        self.pattern = _sparse.Pattern(tensor)
        self.leaves = [self.pattern, _sparse.values_of(tensor)]

    def built(self, leaves: list[Any]) -> Tensor | None:
        return None if leaves[1] is None else self.pattern.filled(leaves[1])


class _Expanded(NamedTuple):
    """A tree some of whose leaves have been taken apart."""

    tree: Any
    parts: tuple[_Module | _Sparse | None, ...]

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        rest = iter(leaves)
        return self.tree.unflatten(
            [
                next(rest) if part is None else part.built(list(islice(rest, len(part.leaves))))
                for part in self.parts
            ]
        )

    def flatten_up_to(self, value: Any) -> list[Any]:
        raise TypeError("y0 holds a module or a sparse tensor. Give dense tensors.")


def _part(leaf: Any) -> _Module | _Sparse | None:
    if isinstance(leaf, torch.nn.Module):
        return _Module(leaf)
    return _Sparse(leaf) if isinstance(leaf, Tensor) and leaf.layout != torch.strided else None


def expanded(leaves: list[Any], tree: Any) -> tuple[list[Any], Any]:
    parts = tuple(map(_part, leaves))
    if not any(parts):
        return leaves, tree
    pairs = zip(leaves, parts, strict=True)
    found = [x for leaf, part in pairs for x in ([leaf] if part is None else part.leaves)]
    return found, _Expanded(tree, parts)
