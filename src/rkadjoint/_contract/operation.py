"""What an adapter registers with its framework: a function of arrays that knows its derivatives.

The JVP of an operation is its `Push` and the VJP its `Pull`. Both are operations in turn, so an
adapter needs one rule for each transformation, whatever the order. Tangents and cotangents always
have a leading axis of lanes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn, Protocol, Self, TypeAlias

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._typing import Array, Arrays, Mask

THIRD_ORDER = (
    "rkadjoint gives first and second derivatives of a solve, but a third was asked for. Take "
    "finite differences of the second derivative, on fixed steps (grid=sol.grid)."
)


LANES_PER_STATE = 8
"""Roughly how many lanes take as much memory as the forward pass that they share."""


class ArrayType(NamedTuple):
    """The shape and dtype of an array."""

    shape: tuple[int, ...]
    dtype: Any


class Tape(NamedTuple):
    """What a forward pass leaves for its derivatives. Clearing `runs` frees it."""

    runs: dict[Mask, Any]
    """Each forward pass that can still be swept, under the mask that it was recorded for."""
    outputs: Array | None
    """The outputs of an eager solve, which tell whether a second run repeats the first."""


class ArgumentBlock(Protocol):
    """Memory in which an operation runs again and again. It serves one thread at a time."""

    operands: Arrays
    """The NumPy arrays that a run reads, into which the caller writes."""

    def run(self) -> Arrays:
        """Compute the results, as NumPy arrays that no later run changes."""


class PulledGradient(NamedTuple):
    """A gradient that a framework has pulled through a solve, with all that it came from.

    Cotangents have the shapes of their arrays, after any axis of lanes.
    """

    settings: Array
    report: Array
    inputs: Arrays
    """The inputs that are differentiated."""
    outputs: Arrays
    bars: Arrays
    """The cotangents of the outputs."""
    cotangents: Arrays
    """The cotangents of the inputs."""
    again: Callable[[Array], Arrays]
    """A function that finds the `cotangents` anew, with other settings."""

    def on_host(self, adapter: Adapter) -> "PulledGradient | None":
        """The same with NumPy's arrays, or None if a transformation hides any of their values."""
        arrays = self.settings, self.report, *self.inputs, *self.outputs, *self.bars
        if set(map(type, arrays + self.cotangents)) == {np.ndarray}:
            return self

        def known(arrays: Arrays) -> Arrays:
            return tuple([x if type(x) is np.ndarray else adapter.to_numpy(x) for x in arrays])

        groups = (self.settings, self.report), self.inputs, self.outputs, self.bars, self.cotangents
        (settings, report), inputs, outputs, bars, cotangents = map(known, groups)
        if any(x is None for x in (settings, report, *inputs, *outputs, *bars, *cotangents)):
            return None
        return PulledGradient(settings, report, inputs, outputs, bars, cotangents, self.again)


Auditor: TypeAlias = Callable[[Adapter, PulledGradient], None]
"""What checks a gradient, and warns if it cannot be trusted."""


class Operation(ABC):
    """A function of arrays that knows its own derivatives: a solve, or a derivative of one.

    The operands of a solve are the settings, the times, the jumps, `y0` and the parameters. The
    settings have no derivative, and the first three may be NumPy's arrays on any backend. A *mask*
    lists the positions of the operands by which a derivative is taken.
    """

    adapter: Adapter

    order = 0
    """How many times the solve has been differentiated."""

    differentiable_results: int
    """How many of the leading results have derivatives."""

    auditor: Auditor | None = None
    """What checks the gradients that are pulled through it, if anything does."""

    @property
    def differentiates_by(self) -> Mask:
        """The operands by which it takes derivatives itself, as `sensitivities` does."""
        return ()

    @abstractmethod
    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        """The results. A `tape` from `record` saves repeating the forward pass."""

    def record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, Any]:
        """The results, and a tape for derivatives by the operands in `mask`."""
        return self.run(operands), None

    def run_for(self, operands: Arrays, mask: Mask) -> Arrays:
        """The results of `record`, for a caller that cannot keep the tape."""
        return self.record(operands, mask)[0]

    def push(self, operands: Arrays, mask: Mask, tangents: Arrays, tape: Any) -> Arrays:
        """The tangents of the differentiable results, from those of the operands in `mask`."""
        self.refuse_derivative()

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Any) -> Arrays:
        """The cotangents of the operands in `mask`, from those of the differentiable results."""
        self.refuse_derivative()

    def refuse_derivative(self) -> NoReturn:
        """Raise the error for a derivative that there is none of."""
        raise NotImplementedError(THIRD_ORDER)

    def run_members(
        self, operation: "Operation", operands: Arrays, mapped: tuple[bool, ...]
    ) -> Arrays:
        """Run `operation` for each member, along the leading axis of the `mapped` operands.

        The `operation` is this one, or derives from it. The members' results are stacked.
        """

        def operands_of(member: int) -> Arrays:
            pairs = zip(operands, mapped, strict=True)
            return tuple(x[member, ...] if is_mapped else x for x, is_mapped in pairs)

        count = operands[mapped.index(True)].shape[0]
        results = [operation.run(operands_of(member)) for member in range(count)]
        return tuple(self._stacked(members) for members in zip(*results, strict=True))

    def _stacked(self, members: Arrays) -> Array:
        """Stack one result of all members. Those that are shorter are padded with their ends."""
        xp = np if isinstance(members[0], np.ndarray) else self.adapter.xp
        if len({x.shape for x in members}) > 1:
            places = np.arange(max(x.shape[-1] for x in members))
            members = tuple(x[..., np.minimum(places, x.shape[-1] - 1)] for x in members)
        return xp.stack(members)

    def with_root(self, root: "Operation") -> "Operation":
        """The same derivative of another operation."""
        return root

    def argument_block(self, operands: Arrays) -> ArgumentBlock | None:
        """A quicker way to `run` on NumPy operands of these types, if there is one.

        The block starts with the values of `operands`.
        """
        return None

    def working_bytes(self, operands: Arrays) -> int:
        """Estimate the memory of a compiled run, which sizes the blocks of a large batch."""
        return 1

    def result_types(self, operands: Sequence[Any]) -> list[ArrayType] | None:
        """The shape and dtype of each result in a compiled program, if known without running."""
        return None

    def shortest_lengths(self, operands: Sequence[Any]) -> dict[int, int]:
        """Name the operands for whose every length, along the last axis, one program can serve.

        The result maps the position of each to the shortest of those lengths. The operation must
        hold nothing that depends on them: it must take them from the operands' shapes as it runs.
        """
        return {}

    def push_of_push(self, mask: Mask, operands: Arrays, outer: Mask, tangents: Arrays) -> Arrays:
        """The JVP of `Push(self, mask)`, by the `outer` operands among this operation's own."""
        self.refuse_derivative()

    def pull_of_push(self, mask: Mask, operands: Arrays, outer: Mask, bars: Arrays) -> Arrays:
        """The VJP of `Push(self, mask)`, by the `outer` operands among this operation's own."""
        self.refuse_derivative()


@dataclass(frozen=True)
class Derived(Operation):
    """An operation that `base` carries out, for derivatives by the operands in `mask`."""

    base: Operation
    mask: Mask

    @property
    def adapter(self) -> Adapter:  # type: ignore[override]
        return self.base.adapter

    def run_members(
        self, operation: Operation, operands: Arrays, mapped: tuple[bool, ...]
    ) -> Arrays:
        return self.base.run_members(operation, operands, mapped)

    def with_root(self, root: Operation) -> Self:
        return replace(self, base=self.base.with_root(root))


@dataclass(frozen=True)
class Linear(Derived):
    """A derivative of `base`. Its operands are those of `base`, then `lane_count` with lanes."""

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.base.order + 1

    @property
    @abstractmethod
    def lane_count(self) -> int:
        """How many operands have lanes: the tangents or the cotangents."""

    @property
    @abstractmethod
    def transposed(self) -> "Linear":
        """The `Pull` of a `Push`, and the `Push` of a `Pull`."""

    @abstractmethod
    def _push_point(self, point: Arrays, lanes: Arrays, mask: Mask, tangents: Arrays) -> Arrays:
        """The part of `push` that comes from moving the operands of `base`."""

    @abstractmethod
    def _pull_point(self, point: Arrays, lanes: Arrays, mask: Mask, bars: Arrays) -> Arrays:
        """The part of `pull` that goes to the operands of `base`."""

    def split(self, operands: Arrays) -> tuple[Arrays, Arrays]:
        """Split the operands into those of `base`, the *point*, and those with lanes."""
        return operands[: -self.lane_count], operands[-self.lane_count :]

    def working_bytes(self, operands: Arrays) -> int:
        point, lanes = self.split(operands)
        passes = 1 + lanes[0].shape[0] // LANES_PER_STATE
        return self.base.working_bytes(point) * self.order * passes

    # Only first derivatives are given several lanes, so the derivatives below have one.

    def push(self, operands: Arrays, mask: Mask, tangents: Arrays, tape: Any) -> Arrays:
        point, lanes = self.split(operands)
        moved = tuple(i for i in mask if i < len(point))
        total: Arrays = (None,) * self.differentiable_results
        if moved:
            total = self._push_point(point, lanes, moved, tangents[: len(moved)])
        if len(moved) < len(mask):
            given = dict(zip(mask, tangents, strict=True))
            new_lanes = [
                given[i][0, ...] if i in given else self.adapter.xp.zeros_like(lane)
                for i, lane in enumerate(lanes, len(point))
            ]
            # It is linear in the lanes, so their tangents go through it as they do.
            from_lanes = _one_lane(self.run((*point, *new_lanes), tape))
            total = tuple(map(add, total, from_lanes))
        return total

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Any) -> Arrays:
        point, lanes = self.split(operands)
        moved = tuple(i for i in mask if i < len(point))
        to_point = self._pull_point(point, lanes, moved, bars) if moved else ()
        if len(moved) == len(mask):
            return to_point
        to_lanes = _one_lane(self.transposed.run((*point, *_only_lane(bars)), tape))
        return *to_point, *(to_lanes[i - len(point)] for i in mask[len(moved) :])


@dataclass(frozen=True)
class Push(Linear):
    """The JVP of `base`.

    It takes the operands of `base` and a tangent for each in `mask`. It gives a tangent for each
    differentiable result.
    """

    @property
    def lane_count(self) -> int:
        return len(self.mask)

    @property
    def differentiable_results(self) -> int:  # type: ignore[override]
        return self.base.differentiable_results

    @property
    def transposed(self) -> "Pull":
        return Pull(self.base, self.mask)

    def result_types(self, operands: Sequence[Any]) -> list[ArrayType]:
        point, tangents = self.split(tuple(operands))
        results = self.base.result_types(point)
        if results is None:
            return []
        lanes = tangents[0].shape[0]
        differentiable = results[: self.differentiable_results]
        return [ArrayType((lanes, *shape), dtype) for shape, dtype in differentiable]

    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        point, tangents = self.split(operands)
        return self.base.push(point, self.mask, tangents, tape)

    def _push_point(self, point: Arrays, lanes: Arrays, mask: Mask, tangents: Arrays) -> Arrays:
        return self.base.push_of_push(self.mask, (*point, *lanes), mask, tangents)

    def _pull_point(self, point: Arrays, lanes: Arrays, mask: Mask, bars: Arrays) -> Arrays:
        return self.base.pull_of_push(self.mask, (*point, *lanes), mask, bars)


@dataclass(frozen=True)
class Pull(Linear):
    """The VJP of `base`.

    It takes the operands of `base` and a cotangent for each differentiable result. It gives a
    cotangent for each operand in `mask`.

    Second derivatives are symmetric, so both of its derivatives are pulls of a push.
    """

    forward: Arrays | None = field(default=None, compare=False, repr=False)
    """The first two results of `base`. If they are given, `run` has the gradient checked."""

    @property
    def lane_count(self) -> int:
        return self.base.differentiable_results

    @property
    def differentiable_results(self) -> int:  # type: ignore[override]
        return len(self.mask)

    @property
    def transposed(self) -> Push:
        return Push(self.base, self.mask)

    def result_types(self, operands: Sequence[Any]) -> list[ArrayType]:
        lanes = operands[-1].shape[0]
        return [ArrayType((lanes, *operands[i].shape), operands[i].dtype) for i in self.mask]

    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        point, bars = self.split(operands)
        cotangents = self.base.pull(point, self.mask, bars, tape)
        auditor = self.base.auditor
        if auditor is not None and self.forward is not None:
            settings, *others = point
            outputs, report = self.forward

            def again(settings: Array) -> Arrays:
                return self.base.pull((settings, *others), self.mask, bars, None)

            inputs = tuple([point[i] for i in self.mask])
            pulled = PulledGradient(settings, report, inputs, (outputs,), bars, cotangents, again)
            auditor(self.adapter, pulled)
        return cotangents

    def _push_point(self, point: Arrays, lanes: Arrays, mask: Mask, tangents: Arrays) -> Arrays:
        bars = tuple(lane[:, None, ...] for lane in lanes)
        return _one_lane(self.base.pull_of_push(mask, (*point, *tangents), self.mask, bars))

    def _pull_point(self, point: Arrays, lanes: Arrays, mask: Mask, bars: Arrays) -> Arrays:
        operands = (*point, *_only_lane(bars))
        return self.base.pull_of_push(self.mask, operands, mask, _one_lane(lanes))


def add(total: Array | None, term: Array | None) -> Array | None:
    """A sum in which None is zero."""
    if total is None:
        return term
    if term is None:
        return total
    return total + term


def _one_lane(arrays: Arrays) -> Arrays:
    """Give each array a leading axis with one lane."""
    return tuple(array[None, ...] for array in arrays)


def _only_lane(arrays: Arrays) -> Arrays:
    """Drop the leading axis of arrays that have one lane."""
    return tuple(array[0, ...] for array in arrays)
