"""Hand-written backwards that lose the second derivative, and that PyTorch lets pass.

`bar * torch.from_numpy(np.cos(x))` has a graph, but by it the function is linear. So is one that
reverses a gradient, and rightly. They differ in whether the backward changes when `x` does.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from rkadjoint.backend import Arrays
from rkadjoint_torch import _graphs
from rkadjoint_torch._model.cuts import irregular_steps
from rkadjoint_torch._transforms import is_wrapped


def require(
    value: Tensor,
    function: Callable[..., Tensor],
    arguments: Sequence[Tensor],
    hidden: dict[int, Tensor],
) -> None:
    """If `value` will be differentiated twice, compare its custom backwards with differences.

    A backward may hold the `hidden` tensors in the place of those arguments. They cannot be moved,
    so all that shows by them is a backward that changes although its graph says that it does not.
    """
    if len(_graphs.linearised_at.get()) < 2 or is_wrapped(value) or not _graphs.custom_nodes(value):
        return
    wanted = [i for i, x in enumerate(arguments) if x.requires_grad]
    seen = dict.fromkeys(i for i in wanted if i not in hidden)
    for roots in (seen, {i: hidden[i] for i in wanted if i in hidden}):
        if roots and _loses_curvature(function, arguments, roots):
            raise NotImplementedError(_graphs.NOT_TWICE)


def _loses_curvature(
    function: Callable[..., Tensor], arguments: Sequence[Tensor], roots: Mapping[int, Tensor | None]
) -> bool:
    eps = max(torch.finfo(x.dtype).eps for x in arguments if x.requires_grad)
    steps = {i: irregular_steps(arguments[i].detach(), 7 * i) * eps**0.3 for i in roots}
    hidden = {i: root for i, root in roots.items() if root is not None}

    def at(shift: int) -> tuple[Tensor, list[Tensor]]:
        moved = {
            i: _graphs.private_leaf(x + shift * steps.get(i, 0))
            for i, x in enumerate(arguments)
            if x.requires_grad
        }
        value = function(*(moved.get(i, x) for i, x in enumerate(arguments)))
        found = _backwards(value, [*moved.values(), *hidden.values()], with_graph=not shift)
        return found, [moved[i] for i in steps]

    here, leaves = at(0)
    claimed = _tangent(here, [*leaves, *hidden.values()], [steps[i] for i in (*steps, *hidden)])
    changes = []
    for shift in (1, -1, 2):
        if (there := at(shift)[0]).shape != here.shape:
            return False
        changes.append((there - here.detach()) / shift)
        # Differences that disagree with each other have met a kink or a sharp bend.
        spread = sum((change - changes[0]).abs() for change in changes)
        allowed = 8 * spread + 0.01 * changes[0].abs() + 64 * eps * here.abs().max()
        wrong = (changes[0] - claimed).abs() > allowed
        if not (wrong & (claimed == 0) if hidden else wrong).any():
            return False
    return True


def _tangent(value: Tensor, leaves: Sequence[Tensor], steps: Sequence[Tensor]) -> Tensor:
    found = None
    if value.requires_grad:
        bar = torch.ones_like(value, requires_grad=True)
        pairs = zip(_graphs.pull([value], leaves, [bar]), steps, strict=True)
        along = sum((x.conj() * step).real.sum() for x, step in pairs if x is not None)
        if isinstance(along, Tensor) and along.requires_grad:
            with torch.no_grad():
                (found,) = _graphs.pull([along], [bar], [torch.ones_like(along)])
    return torch.zeros_like(value) if found is None else found


def _backwards(value: Tensor, leaves: Sequence[Tensor], with_graph: bool) -> Tensor:
    """What the custom nodes give for cotangents that are always the same, as one vector."""
    found = [value.real.new_zeros(1)]

    def fix(bars: Arrays) -> Arrays:
        return tuple(x if x is None else irregular_steps(torch.ones_like(x), 0) for x in bars)

    def note(pulled: Arrays, bars: Arrays) -> None:
        for x in pulled:
            if x is not None and x.layout is torch.strided:
                found.append((x.real + x.imag if x.is_complex() else x).reshape(-1))

    with ExitStack() as hooks, torch.set_grad_enabled(with_graph):
        for node in _graphs.custom_nodes(value):
            hooks.enter_context(node.register_prehook(fix))
            hooks.enter_context(node.register_hook(note))
        if value.requires_grad:
            _graphs.pull([value], leaves, [torch.ones_like(value)], plain=True)
        return torch.cat(found)
