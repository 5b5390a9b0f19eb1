"""What `solve` and `sensitivities` return or raise."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from rkadjoint._typing import Array, Scalar
from rkadjoint._untraced import untraced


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
    SLIDING = 8
    """The state slides along several switches at once, or chatters between them without end."""
    TIME_LIMIT = 9
    """It used up `time_limit`."""


class Report(NamedTuple):
    """What a forward pass says of itself, as whole numbers."""

    status: Scalar
    accepted: Scalar
    rejected: Scalar
    f_evals: Scalar
    stopped: Scalar = False
    """Whether a terminal event ended it. Each of the flags after this one calls for a warning."""
    grazed: Scalar = False
    """Whether a condition touched zero without clearly crossing it."""
    ignored: Scalar = False
    """Whether an action carried a condition across zero that might be meant to fire."""
    stepped: Scalar = False
    """Whether a condition jumped across zero, so that the time of its event has no derivative."""
    coincided: Scalar = False
    """Whether switches or events came together whose derivatives depend on their order."""
    chattered: Scalar = False
    """Whether switches came without end, so that those on the state were no longer located."""
    unlocated: Scalar = False
    """Whether `f` was seen to jump where no step was made to land."""
    unresolved: Scalar = False
    """Whether a tangent grew so much that its rounding may swamp the derivatives."""
    unmet: Scalar = False
    """Whether global error control could not show that the results meet the tolerances."""

    @staticmethod
    def of(array: Array) -> "Report":
        """Name the columns of an array of shape `(..., fields)`."""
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

    accepted: Scalar
    rejected: Scalar
    f_evals: Scalar


_IN_PLACE_OF_SCIPYS = {
    "t": "Use sol.ts for the times of t_eval, or sol.grid for those of the steps.",
    "y": "Give t_eval and use sol.ys, which is the transpose of SciPy's sol.y; or use sol.y_final.",
    "sol": "Give dense_output=True and use sol.at(t).",
    "nfev": "Use sol.stats.f_evals.",
    "message": "Use sol.status. A failure raises SolverError, unless throw=False.",
}


@untraced
def _work_out(function: Callable[[], Any]) -> Any:
    return function()


class _OnDemand:
    """An attribute that may be given as a function, which is called when it is first read.

    Trimming a padded array can cost more than a small solve, and most callers never look at it.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._slot = f"_{name}"

    def __get__(self, solution: "Solution | None", owner: type | None = None) -> Any:
        if solution is None:
            return self
        value = getattr(solution, self._slot)
        if callable(value):
            value = _work_out(value)
            setattr(solution, self._slot, value)
        return value

    def __set__(self, solution: "Solution", value: Any) -> None:
        setattr(solution, self._slot, value)


class SolutionErrors(NamedTuple):
    """Estimates of the global error of a `Solution`, in size, each laid out like its result."""

    y_final: Any
    ys: Any


class SensitivityErrors(NamedTuple):
    """Estimates of the global error of `Sensitivities`, in size, each laid out like its result."""

    value: Any
    d_y0: Any
    d_params: Any
    d_t0: Any = None
    d_t1: Any = None
    d_t_eval: Any = None


class Solution:
    """The result of `solve`. Under `jit` and `vmap`, the status and the counts are arrays.

    Attributes:
        y_final: The state at `t_final`, or NaN after a failure.
        t_final: Where the solve ended: at `t1`, at a terminal event, or where it failed.
        ts: The times `t_eval`, or None.
        ys: The states at `ts`, with time on the leading axis and NaN where not reached; or None.
        grid: The accepted step times, from `t0` on. Under `jit` and `vmap`, padded with `t1`.
        errors: With `estimate_error=True`, the estimated errors of `y_final` and `ys`; or None.
        stats: The counts `accepted`, `rejected` and `f_evals`.
        status: A `Status`.
        engine: Who ran `f`: `"native"`, or the name of the backend.
        fallback_reason: Why the native engine did not run, or None.
        t_events: For each of `events`, the times at which it fired; or None. Under `jit`, `vmap`
            and `batch`, padded with NaN.
        y_events: For each of `events`, the states just before it fired; or None.
        i_events: For each of `events`, which entry of its condition, or which of its times, fired
            each time; or None. Under `jit`, `vmap` and `batch`, padded with -1.
    """

    __slots__ = (
        "_dense",
        "_grid",
        "_i_events",
        "_stats",
        "_t_events",
        "_t_final",
        "_y_events",
        "engine",
        "errors",
        "fallback_reason",
        "status",
        "ts",
        "y_final",
        "ys",
    )

    grid = _OnDemand()
    stats = _OnDemand()
    t_final = _OnDemand()
    t_events = _OnDemand()
    y_events = _OnDemand()
    i_events = _OnDemand()

    def __init__(
        self,
        y_final: Any,
        ts: Array | None,
        ys: Any,
        grid: Array | Callable[[], Array],
        stats: Stats | Callable[[], Stats],
        status: Status | Array,
        engine: str | None = None,
        t_final: Array | Callable[[], Array] | None = None,
        t_events: list[Array] | Callable[[], list[Array]] | None = None,
        y_events: list[Any] | Callable[[], list[Any]] | None = None,
        dense: Any = None,
        fallback_reason: str | None = None,
        i_events: list[Array] | Callable[[], list[Array]] | None = None,
        errors: SolutionErrors | None = None,
    ) -> None:
        self.y_final = y_final
        self.ts = ts
        self.ys = ys
        self._grid = grid
        self._stats = stats
        self.status = status
        self.engine = engine
        self._t_final = t_final
        self._t_events = t_events
        self._y_events = y_events
        self._i_events = i_events
        self._dense = dense
        self.fallback_reason = fallback_reason
        self.errors = errors

    @untraced
    def at(self, t: Any) -> Any:
        """The solution at a time, or at several in any order, which then lead its axes.

        It needs `dense_output=True`. It evaluates the interpolant that the solve stored. Under a
        framework's transformations, and in a batch, each call repeats the solve, so ask for many
        times at once there.
        """
        if self._dense is None:
            raise ValueError(
                "sol.at needs dense_output=True, and is not kept by pickle. Solve with that option."
            )
        return self._dense(t)

    @property
    def success(self) -> Scalar:
        """Whether `t1` or a terminal event was reached."""
        return self.status == Status.SUCCESS.value

    if not TYPE_CHECKING:  # A type checker would take it to allow every name.

        def __getattr__(self, name: str) -> Any:
            if name in _IN_PLACE_OF_SCIPYS:
                raise AttributeError(f"A Solution has no {name}. {_IN_PLACE_OF_SCIPYS[name]}")
            return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = {name: getattr(self, name) for name in (*_ARRAY_FIELDS, *_TEXT_FIELDS)}
        return _solution_from, (arguments,)

    def __repr__(self) -> str:
        return f"Solution(y_final={self.y_final!r}, status={self.status!r}, stats={self.stats!r})"


_ARRAY_FIELDS = (
    "y_final",
    "ts",
    "ys",
    "grid",
    "stats",
    "status",
    "errors",
    "t_final",
    "t_events",
    "y_events",
    "i_events",
)
"""The arguments of a `Solution` that are trees of arrays."""

_TEXT_FIELDS = ("engine", "fallback_reason")
"""The arguments of a `Solution` that no transformation of a framework changes."""


def _solution_from(arguments: dict[str, Any]) -> Solution:
    return Solution(**arguments)


def flatten_solution(solution: Solution) -> tuple[tuple[Any, ...], Any]:
    """Split a solution into its trees of arrays and the rest, for a framework that maps over it."""
    trees = tuple(getattr(solution, name) for name in _ARRAY_FIELDS)
    texts = tuple(getattr(solution, name) for name in _TEXT_FIELDS)
    dense = solution._dense
    if dense is None:
        return (trees, None), (texts, None)
    # It is a named tuple, of which only the first field holds no arrays.
    return (trees, dense[1:]), (texts, (type(dense), dense[0]))


def unflatten_solution(rest: Any, trees: Any) -> Solution:
    """Put together what `flatten_solution` took apart."""
    texts, dense_rest = rest
    fields, dense_trees = trees
    arguments = dict(zip((*_ARRAY_FIELDS, *_TEXT_FIELDS), (*fields, *texts), strict=True))
    if dense_rest is not None:
        dense_type, first_field = dense_rest
        arguments["dense"] = dense_type(first_field, *dense_trees)
    return Solution(**arguments)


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
        doubtful: Whether the default check found the derivatives far off, or not finite where the
            value is. It has an entry for each member of a batch.
        errors: With `estimate_error=True`, the estimated errors of `value` and of each
            derivative, under the same names; or None.
    """

    value: Any
    d_y0: Any
    d_params: Any
    solution: Solution
    d_t0: Any = None
    d_t1: Any = None
    d_t_eval: Any = None
    doubtful: Any = False
    errors: SensitivityErrors | None = None
