"""Finding a user's backward that loses the second derivative, which PyTorch lets pass.

`bar * torch.from_numpy(np.cos(x))` has a graph, but by it the function is linear. So is one that
reverses a gradient, and rightly. They differ in whether the backward changes when `x` does.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from rkadjoint.backend import Arrays
from rkadjoint_torch._graphs.nodes import custom_nodes
from rkadjoint_torch._graphs.pullbacks import NOT_TWICE, linearised_at, pull
from rkadjoint_torch._graphs.substitutes import private_leaf
from rkadjoint_torch._model.cuts import irregular_steps
from rkadjoint_torch._transforms import is_wrapped

_STEP_EXPONENT = 0.3
"""A difference is taken over a relative step of the rounding to this power."""
_OFFSET_PER_ARGUMENT = 7
"""Each argument starts at another place in the irregular steps, so that their effects differ."""

# A claimed derivative is wrong if it misses the differences by more than the sum of these.
_SPREADS_ALLOWED = 8
_SHARE_ALLOWED = 0.01
_ROUNDINGS_ALLOWED = 64


def require_curvature(
    value: Tensor,
    function: Callable[..., Tensor],
    arguments: Sequence[Tensor],
    hidden: Mapping[int, Tensor],
) -> None:
    """Compare the custom backwards of `value` with differences, if it will be differentiated twice.

    Args:
        value: What `function(*arguments)` gave.
        function: The model.
        arguments: The time, the state and all that the model depends on.
        hidden: The tensors that a backward holds in the place of some arguments, by their
            positions. They cannot be moved, so all that shows by them is a backward that changes
            although its graph says that it does not.
    """
    if len(linearised_at.get()) < 2 or is_wrapped(value) or not custom_nodes(value):
        return
    wanted = [i for i, x in enumerate(arguments) if x.requires_grad]
    in_sight = [i for i in wanted if i not in hidden]
    out_of_sight = {i: hidden[i] for i in wanted if i in hidden}
    if in_sight and _loses_curvature(function, arguments, in_sight, {}):
        raise NotImplementedError(NOT_TWICE)
    if out_of_sight and _loses_curvature(function, arguments, list(out_of_sight), out_of_sight):
        raise NotImplementedError(NOT_TWICE)


def _loses_curvature(
    function: Callable[..., Tensor],
    arguments: Sequence[Tensor],
    positions: Sequence[int],
    hidden: Mapping[int, Tensor],
) -> bool:
    """Whether moving the arguments at `positions` changes the backwards unlike their graphs say."""
    eps = max(torch.finfo(x.dtype).eps for x in arguments if x.requires_grad)
    steps = {
        i: irregular_steps(arguments[i].detach(), _OFFSET_PER_ARGUMENT * i) * eps**_STEP_EXPONENT
        for i in positions
    }

    def backwards_at(shift: int) -> tuple[Tensor, list[Tensor]]:
        """The backwards' results after so many steps, and the leaves that were moved."""
        leaves = {
            i: private_leaf(x + shift * steps.get(i, 0))
            for i, x in enumerate(arguments)
            if x.requires_grad
        }
        value = function(*(leaves.get(i, x) for i, x in enumerate(arguments)))
        roots = [*leaves.values(), *hidden.values()]
        return _custom_backwards(value, roots, with_graph=shift == 0), [leaves[i] for i in steps]

    here, moved = backwards_at(0)
    directions = [steps[i] for i in (*steps, *hidden)]
    claimed = _tangent(here, [*moved, *hidden.values()], directions)
    changes = []
    for shift in (1, -1, 2):
        there, _ = backwards_at(shift)
        if there.shape != here.shape:
            return False
        changes.append((there - here.detach()) / shift)
        # Differences that disagree with each other have met a kink or a sharp bend.
        spread = sum((change - changes[0]).abs() for change in changes)
        allowed = (
            _SPREADS_ALLOWED * spread
            + _SHARE_ALLOWED * changes[0].abs()
            + _ROUNDINGS_ALLOWED * eps * here.abs().max()
        )
        is_wrong = (changes[0] - claimed).abs() > allowed
        if hidden:
            is_wrong &= claimed == 0
        if not is_wrong.any():
            return False
    return True


def _tangent(value: Tensor, leaves: Sequence[Tensor], directions: Sequence[Tensor]) -> Tensor:
    """The derivative of `value` along a direction for each leaf, as the pullback of a pullback."""
    if not value.requires_grad:
        return torch.zeros_like(value)
    bar = torch.ones_like(value, requires_grad=True)
    pairs = zip(pull([value], leaves, [bar]), directions, strict=True)
    along = sum((x.conj() * direction).real.sum() for x, direction in pairs if x is not None)
    if not (isinstance(along, Tensor) and along.requires_grad):
        return torch.zeros_like(value)
    with torch.no_grad():
        (tangent,) = pull([along], [bar], [torch.ones_like(along)])
    return torch.zeros_like(value) if tangent is None else tangent


def _custom_backwards(value: Tensor, leaves: Sequence[Tensor], with_graph: bool) -> Tensor:
    """One real vector of all that the custom nodes give, for cotangents that never change."""
    results = [value.real.new_zeros(1)]

    def fix_cotangents(bars: Arrays) -> Arrays:
        return tuple(None if x is None else irregular_steps(torch.ones_like(x), 0) for x in bars)

    def collect(pulled: Arrays, bars: Arrays) -> None:
        for x in pulled:
            if x is not None and x.layout is torch.strided:
                real = x.real + x.imag if x.is_complex() else x
                results.append(real.reshape(-1))

    with ExitStack() as hooks, torch.set_grad_enabled(with_graph):
        for node in custom_nodes(value):
            hooks.enter_context(node.register_prehook(fix_cotangents))
            hooks.enter_context(node.register_hook(collect))
        if value.requires_grad:
            pull([value], leaves, [torch.ones_like(value)], checks_custom_nodes=False)
        return torch.cat(results)
