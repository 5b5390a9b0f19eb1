"""Which sizes of an operation's operands are data, so that a new one compiles nothing."""

from collections.abc import Sequence

from rkadjoint.backend import ArrayType, Linear, Operation
from rkadjoint_native._program.extents import Extent, count_sources, counts_of, shape_at


def with_counts(operation: Operation, types: Sequence[ArrayType]) -> tuple[ArrayType, ...]:
    """Return the types of an operation's operands, with extents for the sizes that may vary.

    If those do not come to just the given types, these are returned as they are.
    """
    general = _generalised(operation, types)
    counts = counts_of(count_sources([each.shape for each in general]), types)
    specific = [ArrayType(shape_at(shape, counts), dtype) for shape, dtype in general]
    return tuple(general if specific == list(types) else types)


def _generalised(operation: Operation, types: Sequence[ArrayType]) -> list[ArrayType]:
    if not isinstance(operation, Linear):
        general = list(types)
        shortest = operation.shortest_lengths(types).items()
        long_enough = [(k, least) for k, least in sorted(shortest) if types[k].shape[-1] >= least]
        for count, (k, least) in enumerate(long_enough):
            shape = *types[k].shape[:-1], Extent.of_count(count, least)
            general[k] = ArrayType(shape, types[k].dtype)  # type: ignore[arg-type]
        return general

    # A derivative's tangents or cotangents have the shapes of its transpose's results.
    point, linear_operands = operation.split(tuple(types))
    general = _generalised(operation.base, point)
    transposed = operation.transposed
    only_lanes = ArrayType(linear_operands[0].shape[:1], None)
    expected = transposed.result_types([*general, *[only_lanes] * transposed.lane_count])
    if expected is None or len(expected) != len(linear_operands):
        return list(types)
    pairs = zip(expected, linear_operands, strict=True)
    return general + [ArrayType(result.shape, given.dtype) for result, given in pairs]
