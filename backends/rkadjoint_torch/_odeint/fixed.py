"""Fixed steps on torchdiffeq's grid, with the outputs interpolated between its nodes."""

from math import ceil, inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rkadjoint_torch._odeint.methods import with_cubic
from rkadjoint_torch._odeint.model import Rate, State, parts_of, values_of
from rkadjoint_torch._odeint.problem import Problem, require_monotonic
from rkadjoint_torch._transforms import is_traced

POINTS = {"linear": 2, "cubic": 4}
"""How many states within a step give its interpolant."""
NEAR_AN_END = 1 / 4
"""Of a step. Every fixed method has its inner stages further in."""
MOST_COUNTED_IN_SINGLE = 2048
"""Beyond so many steps, single precision blurs the fraction of a step."""


class InStepTime:
    """The ODE in a time that grows by one in each step of the grid. Its steps are the same.

    The grid is then a parameter, with the derivative of the steps themselves. It may also hold
    steps of no length, and `func` can be kept just inside each step.
    """

    def __init__(self, rate: Rate, grid: Tensor, perturb: bool) -> None:
        self.rate, self.grid, self.perturb, self.__wrapped__ = rate, grid, perturb, rate.__wrapped__

    def __call__(self, s: Tensor, y: State) -> State:
        grid = self.grid
        number = s.detach().floor().clamp(max=len(grid) - 2)
        start, end = grid.index_select(0, number.long() + torch.arange(2, device=grid.device))
        # The solver keeps a margin from the whole numbers, which it has been given as jumps.
        share = s - number
        at_start, at_end = share < NEAR_AN_END, share > 1 - NEAR_AN_END
        t = torch.where(at_start, start, torch.where(at_end, end, start + share * (end - start)))
        if self.perturb:
            t = t.to(self.rate.layout.real)
            plain, onwards = t.detach(), ((end - start).detach() * inf).to(t.dtype)
            towards = torch.where(at_start, onwards, torch.where(at_end, -onwards, plain))
            t = t + (plain.nextafter(towards) - plain).nan_to_num()
        slope, size = self.rate(t, y), end - start
        return self.rate.layout.map(lambda x: size * x, slope)


def step_size_of(problem: Problem) -> Any:
    size = problem.options.get("step_size")
    if size is not None and "grid_constructor" in problem.options:
        raise ValueError("step_size and grid_constructor are mutually exclusive. Give one of them.")
    if size is not None and not 0 < size < inf:
        raise ValueError(f"step_size is {size}. Give a positive number. t sets the direction.")
    if (interp := problem.options.get("interp", "linear")) not in POINTS:
        raise ValueError(f"interp is {interp!r}. Give 'linear' or 'cubic'.")
    return size


def on_a_grid(problem: Problem) -> State:
    t, size = problem.t, step_size_of(problem)
    if size is None and "grid_constructor" not in problem.options:
        return _Steps(problem, t).states_at(np.arange(len(t)))
    grid = _constructed(problem) if size is None else _evenly_spaced(t, size)
    return _interpolated(_Steps(problem, grid), t)


def _evenly_spaced(t: Tensor, size: Any) -> Tensor:
    """In the precision of `t`, whose rounding decides whether there is a last, tiny step."""
    span = (t[-1] - t[0]).detach()
    count = max(ceil((span.abs() / size + 1).item()) - 1, 1)
    offsets = torch.arange(count, dtype=t.dtype, device=t.device) * size
    return torch.cat([t[0] + offsets * span.sign(), t[-1:]])


def _constructed(problem: Problem) -> Tensor:
    layout, t, func, y0 = problem.layout, problem.t, problem.rate, problem.y0
    if layout.kind is not None:
        # torchdiffeq hands on the tuple as one vector.
        func, y0 = lambda t, y: _joined(problem.rate(t, layout.split(y))), _joined(y0)  # type: ignore[assignment]
    grid = torch.as_tensor(problem.options["grid_constructor"](func, y0, t)).to(t.device)
    if grid.ndim != 1 or len(grid) < 2 or grid[0] != t[0] or grid[-1] != t[-1]:
        raise ValueError(f"grid_constructor returned {grid}. Return times from t[0] to t[-1].")
    require_monotonic("The result of grid_constructor", grid)
    return grid.to(torch.promote_types(grid.dtype, t.dtype))


def _joined(state: State) -> Tensor:
    return torch.cat([part.reshape(-1) for part in parts_of(state)])


class _Steps:
    def __init__(self, problem: Problem, grid: Tensor) -> None:
        self.problem, self.grid = problem, grid

    def states_at(self, places: Any) -> State:
        """The places are counted in steps. They ascend from the first node to the last."""
        problem, grid, more = self.problem, self.grid, {}
        if np.any(places % 1):
            more["method"] = with_cubic(problem.method.ours)
        perturb = bool(problem.options.get("perturb"))
        if not (perturb or is_traced(grid)) and self._has_distinct_nodes():
            times = np.interp(places, np.arange(len(grid)), values_of(grid))
            return problem.states_at(times, grid=problem.padded(grid), **more)

        if len(grid) > MOST_COUNTED_IN_SINGLE:
            problem.widen()
        if (observer := problem.controller.observe) is not None:
            observer.grid = values_of(grid).tolist()
        counts = np.arange(float(len(grid)))
        rate = InStepTime(problem.rate, grid.to(problem.layout.device), perturb)
        return problem.states_at(
            places.astype(float), rate, grid=counts, jumps=counts[1:-1], **more
        )

    def _has_distinct_nodes(self) -> bool:
        steps = self.grid.to(self.problem.real).diff()
        return bool((steps > 0).all() or (steps < 0).all())


def _interpolated(steps: _Steps, t: Tensor) -> State:
    """By Lagrange's formula on a few states of each step, so that `t` gets its derivative too."""
    problem, grid = steps.problem, steps.grid
    points, last = POINTS[problem.options.get("interp", "linear")], len(grid) - 1
    direction = 1 if t[-1] > t[0] else -1
    nodes, times = (direction * values_of(x) for x in (grid, t))
    ends = np.searchsorted(np.maximum.accumulate(nodes), times)
    # At a node the cubic still has a slope, but torchdiffeq's line is cut off from the time.
    inside = (nodes[ends] != times) | ((ends > 0) & (points > 2) & is_traced(t))
    around = ends[inside, None] - 1 + np.linspace(0, 1, points)
    places = np.unique(np.concatenate([[0, last], ends[~inside], around.ravel()]))
    states = steps.states_at(places)
    if not inside.any() and np.array_equal(places, ends):
        return states

    def indices(array: Any) -> Tensor:
        return torch.from_numpy(array).to(problem.layout.device)

    start, end = (grid[torch.from_numpy(ends[inside] + k)] for k in (-1, 0))
    weights = _lagrange((t[torch.from_numpy(inside)] - start) / (end - start), points)
    at_nodes, neighbours = (indices(np.searchsorted(places, x)) for x in (ends[~inside], around))
    order = indices(np.argsort(np.argsort(inside, kind="stable")))

    def outputs(rows: Tensor) -> Tensor:
        shares = weights.to(rows).reshape(*weights.shape, *[1] * (rows.ndim - 1))
        return torch.cat([rows[at_nodes], (shares * rows[neighbours]).sum(1)])[order]

    return problem.layout.map(outputs, states)


def _lagrange(share: Tensor, points: int) -> Tensor:
    """For each share of a step, the weights of so many evenly spaced points."""
    x = share[:, None] * (points - 1)
    gaps = [[(x - j) / (i - j) for j in range(points) if j != i] for i in range(points)]
    return torch.stack([torch.cat(factors, 1).prod(1) for factors in gaps], 1)
