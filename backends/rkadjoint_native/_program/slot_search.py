"""Searching a long sorted vector for the keys of members side by side, all at once."""

from collections.abc import Callable

import numpy as np

from rkadjoint_native._kernels.numbers import INT, SHORT, Number
from rkadjoint_native._program.code import current
from rkadjoint_native._program.values import Register, Strided, Value, cast, number, operate


def count_below(
    entries: Strided, key: Register, is_below: Callable[[Value, Value], Value]
) -> Register:
    """Count the leading entries that are below each member's key, among two or more.

    Times are mostly evenly spaced, so that is tried first. Bisection waits for each of its loads.
    """
    code = current()
    size = entries.shape[0]
    first = number(entries[0])
    share = (key - first) / (entries[size - 1] - first)
    # A conversion to 32 bits is quick on every processor, but is not defined for NaN.
    position = operate("where", share > 0, share * (size - 1), 0.0)
    position = operate("minimum", position, operate("minimum", size - 2, np.iinfo(SHORT).max))
    whole = code.emit(f"fptosi {position.kind} {position.name} to <{code.width} x i32>")
    left = cast(Register(Number(whole, SHORT, code.width)), INT)
    pair = entries.window(0, left, 2)
    is_past_left = is_below(pair[0], key)
    is_past_right = is_below(pair[1], key)
    guess = left + number(is_past_left, INT) + number(is_past_right, INT)
    is_wrong = (~is_past_left & (left > 0)) | (is_past_right & (left < size - 2))

    count = code.variable(guess.kind, guess.name)
    with code.branch(is_wrong.number):
        code.store(guess.kind, _bisected(entries, lambda entry: is_below(entry, key)).name, count)
    return Register(guess.number._replace(name=code.load(guess.kind, count)))


def _bisected(entries: Strided, is_below: Callable[[Value], Value]) -> Register:
    """Count the leading entries that are below, in the same rounds for all members side by side."""
    code = current()
    first = cast(number(0), INT, code.width).number
    count_place = code.variable(first.kind, first.name)
    doubtful_place = code.variable("i64", str(code.integer(entries.shape[0])))
    head = code.label()
    count = Register(first._replace(name=code.load(first.kind, count_place)))
    doubtful = code.load("i64", doubtful_place)
    with code.when(code.emit(f"icmp sgt i64 {doubtful}, 0"), then_jump_to=head):
        left = code.emit(f"lshr i64 {doubtful}, 1")
        passed = Register(Number(code.emit(f"sub i64 {doubtful}, {left}"), INT))
        new_count = operate("where", is_below(entries[count + (passed - 1)]), count + passed, count)
        code.store(first.kind, new_count.name, count_place)
        code.store("i64", left, doubtful_place)
    return count
