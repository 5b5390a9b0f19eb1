"""Fixed steps on torchdiffeq's grid, with the outputs interpolated between its nodes."""

from math import ceil, inf
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rkadjoint_torch import _devices, policy
from rkadjoint_torch._odeint.methods import with_cubic
from rkadjoint_torch._odeint.problem import OdeintProblem
from rkadjoint_torch._odeint.state import Rate, TensorState, parts_of
from rkadjoint_torch._odeint.times import require_monotonic, values_of
from rkadjoint_torch._transforms import is_traced

_POINTS = {"linear": 2, "cubic": 4}
"""How many states within a step give each kind of interpolant."""
_NEAR_AN_END = 1 / 4
"""The share of a step that counts as its end. The inner stages of every method lie further in."""


class InStepTime:
    """The ODE in a time `s` that grows by one in each step of the grid. Its steps are the same.

    The grid is then a parameter, with the derivative of the steps themselves. It may also hold
    steps of no length, and with `perturb`, `func` can be kept just inside each step.
    """

    def __init__(self, rate: Rate, grid: Tensor, perturb: bool) -> None:
        self.rate = rate
        self.grid = grid
        self.perturb = perturb
        # The native engine looks behind this name for the model.
        self.__wrapped__ = rate.__wrapped__

    def __call__(self, s: Tensor, y: TensorState) -> TensorState:
        grid = self.grid
        number = s.detach().floor().clamp(max=len(grid) - 2)
        start, end = grid.index_select(0, number.long() + torch.arange(2, device=grid.device))
        size = end - start
        # The solver keeps a margin from the whole numbers, which it has been given as jumps.
        share = s - number
        at_start = share < _NEAR_AN_END
        at_end = share > 1 - _NEAR_AN_END
        t = torch.where(at_start, start, torch.where(at_end, end, start + share * size))
        if self.perturb:
            t = _just_inside(t.to(self.rate.layout.real), size, at_start, at_end)
        return self.rate.layout.map(lambda slope: size * slope, self.rate(t, y))


def _just_inside(t: Tensor, size: Tensor, at_start: Tensor, at_end: Tensor) -> Tensor:
    """Move a time at either end of a step to the next number inside it. Its derivative stays."""
    value = t.detach()
    onwards = (size.detach() * inf).to(t.dtype)
    towards = torch.where(at_start, onwards, torch.where(at_end, -onwards, value))
    # A step of no length has no inside.
    return t + (value.nextafter(towards) - value).nan_to_num()


def step_size_of(problem: OdeintProblem) -> Any:
    """Check the options for fixed steps. Return `step_size`: a number, a tensor or None."""
    options = problem.options
    size = options.get("step_size")
    if size is not None and "grid_constructor" in options:
        raise ValueError("step_size and grid_constructor are mutually exclusive. Give one of them.")
    if size is not None and not 0 < size < inf:
        raise ValueError(f"step_size is {size}. Give a positive number. t sets the direction.")
    if options.get("interp", "linear") not in _POINTS:
        raise ValueError(f"interp is {options['interp']!r}. Give 'linear' or 'cubic'.")
    return size


def on_a_grid(problem: OdeintProblem) -> TensorState:
    """Solve with fixed steps, and return the states at `problem.t`."""
    t = problem.t
    size = step_size_of(problem)
    if size is not None:
        return _interpolated(problem, _evenly_spaced(t, size))
    if "grid_constructor" in problem.options:
        return _interpolated(problem, _constructed(problem))
    return _states_in_steps(problem, t, np.arange(len(t)))


def _evenly_spaced(t: Tensor, size: Any) -> Tensor:
    """Make a grid in the precision of `t`, whose rounding decides if there is a last, tiny step."""
    span = (t[-1] - t[0]).detach()
    count = max(ceil((span.abs() / size + 1).item()) - 1, 1)
    offsets = torch.arange(count, dtype=t.dtype, device=t.device) * size
    return torch.cat([t[0] + offsets * span.sign(), t[-1:]])


def _constructed(problem: OdeintProblem) -> Tensor:
    """Call the user's `grid_constructor`, and check its grid."""
    layout = problem.layout
    t = problem.t
    constructor = problem.options["grid_constructor"]

    def flat_rate(t: Tensor, y: Tensor) -> Tensor:
        return _joined(problem.rate(t, layout.split(y)))

    if layout.container is None:
        made = constructor(problem.rate, problem.y0, t)
    else:
        # torchdiffeq hands on a tuple as one vector.
        made = constructor(flat_rate, _joined(problem.y0), t)
    if not isinstance(made, Tensor):
        made = torch.as_tensor(made, device="cpu")
    grid = _devices.moved(made, t.device, t.dtype)
    if grid.ndim != 1 or len(grid) < 2 or grid[0] != t[0] or grid[-1] != t[-1]:
        raise ValueError(f"grid_constructor returned {grid}. Return times from t[0] to t[-1].")
    require_monotonic("The result of grid_constructor", grid)
    return grid.to(torch.promote_types(grid.dtype, t.dtype))


def _joined(state: TensorState) -> Tensor:
    return torch.cat([part.reshape(-1) for part in parts_of(state)])


def _states_in_steps(problem: OdeintProblem, grid: Tensor, places: NDArray[Any]) -> TensorState:
    """Solve on a grid, and return the states at `places`, which are counted in steps.

    The places ascend from the first node, which is 0, to the last.
    """
    settings: dict[str, Any] = {}
    if np.any(places % 1):
        settings["method"] = with_cubic(problem.method.ours)
    perturb = bool(problem.options.get("perturb"))
    if not perturb and not is_traced(grid) and _has_distinct_nodes(grid.to(problem.real)):
        times = np.interp(places, np.arange(len(grid)), values_of(grid))
        return problem.states_at(times, grid=problem.padded(grid), **settings)

    if len(grid) > policy.MOST_STEPS_COUNTED_IN_SINGLE:
        problem.widen()
    observer = problem.controller.observe
    if observer is not None:
        observer.grid = values_of(grid).tolist()
    numbers = np.arange(float(len(grid)))
    rate = InStepTime(problem.rate, problem.beside_state(grid), perturb)
    return problem.states_at(
        places.astype(float), rate, grid=numbers, jumps=numbers[1:-1], **settings
    )


def _has_distinct_nodes(grid: Tensor) -> bool:
    steps = grid.diff()
    return bool((steps > 0).all() or (steps < 0).all())


def _interpolated(problem: OdeintProblem, grid: Tensor) -> TensorState:
    """Solve on a grid, and return the states at `problem.t`.

    They come from Lagrange's formula on a few states of each step, so that `t` gets its derivative.
    """
    t = problem.t
    points = _POINTS[problem.options.get("interp", "linear")]
    direction = 1 if t[-1] > t[0] else -1
    nodes = direction * values_of(grid)
    times = direction * values_of(t)
    # For each time, this is the node that ends its step.
    ends = np.searchsorted(np.maximum.accumulate(nodes), times)
    inside = nodes[ends] != times
    if points == _POINTS["cubic"] and is_traced(t):
        # At a node the cubic still has a slope, where torchdiffeq's line is cut off from the time.
        inside |= ends > 0
    supports = ends[inside, None] - 1 + np.linspace(0, 1, points)
    places = np.unique(np.concatenate([[0, len(grid) - 1], ends[~inside], supports.ravel()]))
    states = _states_in_steps(problem, grid, places)
    if not inside.any() and np.array_equal(places, ends):
        return states

    def on_device(indices: NDArray[Any]) -> Tensor:
        return torch.from_numpy(indices).to(problem.layout.device)

    start = grid[torch.from_numpy(ends[inside] - 1)]
    end = grid[torch.from_numpy(ends[inside])]
    weights = _lagrange_weights((t[torch.from_numpy(inside)] - start) / (end - start), points)
    rows_at_nodes = on_device(np.searchsorted(places, ends[~inside]))
    rows_of_supports = on_device(np.searchsorted(places, supports))
    # The outputs at nodes are joined before the others, and this undoes that.
    original_order = on_device(np.argsort(np.argsort(inside, kind="stable")))

    def outputs(rows: Tensor) -> Tensor:
        shares = weights.to(rows.dtype).to(rows.device)
        shares = shares.reshape(*weights.shape, *[1] * (rows.ndim - 1))
        between = (shares * rows[rows_of_supports]).sum(1)
        return torch.cat([rows[rows_at_nodes], between])[original_order]

    return problem.layout.map(outputs, states)


def _lagrange_weights(shares: Tensor, points: int) -> Tensor:
    """The weights of evenly spaced points at some shares of a step: `(len(shares), points)`."""
    x = shares[:, None] * (points - 1)
    weights = []
    for i in range(points):
        factors = [(x - j) / (i - j) for j in range(points) if j != i]
        weights.append(torch.cat(factors, dim=1).prod(1))
    return torch.stack(weights, dim=1)
