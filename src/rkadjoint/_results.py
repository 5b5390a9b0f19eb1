"""What `solve` and `sensitivities` return or raise."""

from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from rkadjoint._typing import Array


class Status(IntEnum):
    """How an integration ended."""

    SUCCESS = 0
    """It reached `t1`, or a terminal event."""
    TOO_MANY_STEPS = 1
    """It used up `max_steps`."""
    STEP_UNDERFLOW = 2
    """The tolerance needs steps too small to change the time."""
    NON_FINITE = 3
    """The state or `f` became NaN or infinite."""
    STIFF = 4
    """It used up `max_steps` with steps limited by stability, not by accuracy."""
    INVALID_INPUT = 5
    """An argument that could not be checked beforehand, under `jit` or `vmap`, is invalid."""
    TOO_MANY_EVENTS = 6
    """An event fired more than `max_events` times, or its firings piled up at one time."""
    INCONSISTENT = 7
    """The algebraic equations of a DAE could not be solved, at the start or after an event."""


class Report(NamedTuple):
    """What a forward pass says of itself, as whole numbers."""

    status: Any
    accepted: Any
    rejected: Any
    f_evals: Any
    stopped: Any
    """Whether a terminal event ended it."""
    grazed: Any
    """Whether a condition touched zero without clearly crossing it."""
    unlocated: Any
    """Whether `f` was seen to jump with the state, where no step was made to land."""
    unresolved: Any
    """Whether a tangent grew so much that its rounding may swamp the derivatives."""

    @staticmethod
    def of(array: Array) -> "Report":
        return Report(*(array[..., k] for k in range(len(Report._fields))))


class SolverError(RuntimeError):
    """An integration failed.

    Attributes:
        status: The cause.
        t: The time that was reached.
    """

    def __init__(self, message: str, status: Status, t: float) -> None:
        super().__init__(message)
        self.status = status
        self.t = t

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.status, self.t)


class Stats(NamedTuple):
    """The work of the forward pass.

    Attributes:
        accepted: Accepted steps.
        rejected: Rejected steps.
        f_evals: Evaluations of `f` for those steps and for the first-step estimate.
    """

    accepted: Any
    rejected: Any
    f_evals: Any


_IN_PLACE_OF_SCIPYS = {
    "t": "Use sol.ts for the times of t_eval, or sol.grid for those of the steps.",
    "y": "Give t_eval and use sol.ys, which is the transpose of SciPy's sol.y; or use sol.y_final.",
    "sol": "Give dense_output=True and use sol.at(t).",
    "nfev": "Use sol.stats.f_evals.",
    "message": "Use sol.status. A failure raises SolverError, unless throw=False.",
}


class Solution:
    """The result of `solve`. Under `jit` and `vmap`, the status and the counts are arrays.

    Attributes:
        y_final: The state at `t_final`, or NaN after a failure.
        t_final: Where the solve ended: at `t1`, at a terminal event, or where it failed.
        ts: The times `t_eval`, or None.
        ys: The states at `ts`, with time on the leading axis and NaN where not reached; or None.
        stats: The counts `accepted`, `rejected` and `f_evals`.
        status: A `Status`.
        engine: Who ran `f`: `"native"`, or the name of the backend.
        t_events: For each of `events`, the times at which it fired; or None. Under `jit`, `vmap`
            and `batch`, padded with NaN.
        y_events: Likewise, the states just before it did.
    """

    __slots__ = (
        "_dense",
        "_grid",
        "_t_final",
        "engine",
        "stats",
        "status",
        "t_events",
        "ts",
        "y_events",
        "y_final",
        "ys",
    )

    def __init__(
        self,
        y_final: Any,
        ts: Array | None,
        ys: Any,
        grid: Any,
        stats: Stats,
        status: Any,
        engine: str | None = None,
        t_final: Any = None,
        t_events: list[Array] | None = None,
        y_events: list[Any] | None = None,
        dense: Any = None,
    ) -> None:
        self.y_final, self.ts, self.ys, self._grid = y_final, ts, ys, grid
        self.stats, self.status, self.engine = stats, status, engine
        self._t_final, self.t_events, self.y_events, self._dense = (
            t_final,
            t_events,
            y_events,
            dense,
        )

    def at(self, t: Any) -> Any:
        """The solution at a time, or at several in any order, which then lead its axes.

        It needs `dense_output=True`. Each call repeats the solve, so ask for many times at once.
        """
        if self._dense is None:
            raise ValueError(
                "sol.at needs dense_output=True, and is not kept by pickle. Solve with that option."
            )
        return self._dense(t)

    @property
    def t_final(self) -> Any:
        if callable(self._t_final):
            self._t_final = self._t_final()
        return self._t_final

    @property
    def grid(self) -> Array:
        """The accepted step times, from `t0` on. Under `jit` and `vmap`, padded with `t1`."""
        # Trimming the padding is put off, since it can cost more than a small solve.
        if callable(self._grid):
            self._grid = self._grid()
        return self._grid

    @property
    def success(self) -> Any:
        """Whether `t1` or a terminal event was reached."""
        return self.status == Status.SUCCESS.value

    if not TYPE_CHECKING:  # A type checker would take it to allow every name.

        def __getattr__(self, name: str) -> Any:
            if name in _IN_PLACE_OF_SCIPYS:
                raise AttributeError(f"A Solution has no {name}. {_IN_PLACE_OF_SCIPYS[name]}")
            return object.__getattribute__(self, name)

    def _fields(self) -> tuple[Any, ...]:
        return self.y_final, self.ts, self.ys, self.grid, self.stats, self.status

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution, (*self._fields(), self.engine, self.t_final, self.t_events, self.y_events)

    def __repr__(self) -> str:
        return f"Solution(y_final={self.y_final!r}, status={self.status!r}, stats={self.stats!r})"


def flatten_solution(solution: Solution) -> tuple[tuple[Any, ...], Any]:
    """Its trees of arrays, and the rest, for a framework that maps over results."""
    dense, events = solution._dense, (solution.t_final, solution.t_events, solution.y_events)
    trees = solution._fields(), events, dense and dense[1:]
    return trees, (solution.engine, dense and (type(dense), dense[0]))


def unflatten_solution(rest: Any, trees: Any) -> Solution:
    """The inverse of `flatten_solution`."""
    (engine, maker), (fields, events, arrays) = rest, trees
    return Solution(*fields, engine, *events, maker and maker[0](maker[1], *arrays))  # type: ignore[call-arg]


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """The result of `sensitivities`. A derivative that `wrt` leaves out is None.

    Attributes:
        value: The objectives; with no cost, the final state.
        d_y0: Their derivatives by the initial state, of shape `value.shape + y0.shape`.
        d_params: Laid out like `params`, each leaf of shape `value.shape + leaf.shape`, and None
            for a leaf that is not floating-point.
        solution: The forward solution.
        d_t0: Their derivatives by the initial time.
        d_t1: Their derivatives by the final time.
        d_t_eval: Their derivatives by the output times.
    """

    value: Any
    d_y0: Any
    d_params: Any
    solution: Solution
    d_t0: Any = None
    d_t1: Any = None
    d_t_eval: Any = None
