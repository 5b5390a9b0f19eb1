"""Where a loop or a branch keeps what it carries."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from rkadjoint.backend import Buffer
from rkadjoint_native import policy
from rkadjoint_native._program import namespace
from rkadjoint_native._program.code import current
from rkadjoint_native._program.copies import overwrite
from rkadjoint_native._program.extents import is_counted, known
from rkadjoint_native._program.shapes import element_count
from rkadjoint_native._program.totals import RunningTotal
from rkadjoint_native._program.trees import leaves_of, map_leaves
from rkadjoint_native._program.values import (
    Contents,
    Register,
    Strided,
    allocate,
    as_value,
    cast,
    copied,
    copy,
    number,
)


@dataclass(eq=False)
class Variable:
    """A local variable of the program, which keeps the dtype and width of its `first` value."""

    place: str
    first: Register

    @staticmethod
    def holding(first: Register) -> "Variable":
        """Declare a variable, and set it."""
        return Variable(current().variable(first.kind, first.name), first)

    def load(self) -> Register:
        """Read it."""
        name = current().load(self.first.kind, self.place)
        return Register(self.first.number._replace(name=name))

    def store(self, new: Any) -> None:
        """Set it, for the members that have come this way."""
        code = current()
        value = cast(number(new), self.first.dtype, self.first.width)
        if code.mask and self.first.width > 1:
            value = number(namespace.where(Register(code.mask), value, self.load()))
        code.store(self.first.kind, value.name, self.place)


class _ArrayPointer(NamedTuple):
    """A variable that points to a large array, or to the one that a branch has put in its stead.

    A branch that is not taken then copies nothing.
    """

    place: str
    first: Strided

    @staticmethod
    def suits(array: Strided) -> bool:
        """Tell whether an array is large, never changes, and has no gaps in its memory."""
        is_large_item = array.contents.is_on_shelf and known(array.nbytes) >= policy.LARGE_BYTES
        if not (array.base == "%work" or is_large_item) or current().width > 1 or not array.ndim:
            return False
        if array.contents.is_buffer or array.contents.is_rewritten or is_counted(array.shape):
            return False
        axes = list(zip(map(known, array.shape), map(known, array.strides), strict=True))
        last_element = sum((size - 1) * stride for size, stride in axes)
        runs_forwards = all(stride > 0 for _, stride in axes)
        return runs_forwards and last_element < known(element_count(array.shape))

    def load(self) -> Strided:
        """View the array that it points to."""
        base = current().load("ptr", self.place)
        return replace(self.first, base=base, offset=0, contents=Contents())

    def store(self, new: Any) -> None:
        """Point to `new`, or to a copy if it may change or is laid out otherwise."""
        first = self.first
        is_alike = isinstance(new, Strided) and (new.dtype, new.shape) == (first.dtype, first.shape)
        stays = is_alike and new.base == "%work" and self.suits(new)
        if not (stays and new.has_strides(first.strides)):
            new = copy(allocate(first.shape, first.dtype, first.strides), new)
        current().store("ptr", new.pointer(), self.place)


_Holder = Buffer | RunningTotal | Variable | _ArrayPointer | Strided


class CarryStorage:
    """The storage for each leaf of a carry, which starts with that leaf's value.

    It is for a loop if it `repeats`, and for a branch otherwise.
    """

    def __init__(self, carry: Any, repeats: bool = True) -> None:
        self._carry = carry
        self._holders = [_holder_for(leaf, repeats) for leaf in leaves_of(carry)]

    def load(self) -> Any:
        """Read the carry."""
        leaves = (x.load() if isinstance(x, Variable | _ArrayPointer) else x for x in self._holders)
        return map_leaves(lambda _: next(leaves), self._carry)

    def store(self, carry: Any) -> None:
        """Write a new carry. Where it has None, what was there stays."""
        leaves: list[Any] = []
        map_leaves(lambda _, leaf: leaves.append(leaf), self._carry, carry)
        targets: list[Any] = []
        sources = []
        for holder, leaf in zip(self._holders, leaves, strict=True):
            target = holder.content if isinstance(holder, Buffer) else holder
            source = leaf.content if isinstance(leaf, Buffer) else leaf
            if source is not None and source is not target:
                targets.append(target)
                sources.append(source)

        # A new value may be a view of an array that is about to be written.
        written = {target.contents for target in targets if isinstance(target, Strided)}
        for k, source in enumerate(sources):
            if isinstance(source, Strided) and source.contents in written:
                sources[k] = copied(source)

        for target, source in zip(targets, sources, strict=True):
            if isinstance(target, Variable | _ArrayPointer):
                target.store(source)
            else:
                overwrite(target, source)


class KeptCarry(CarryStorage):
    """The storage for a loop that members side by side leave and come back to.

    Only the slots of the mask get the carry's values. The others keep what they had.
    """

    def __init__(self, carry: Any) -> None:
        self._carry = carry
        self._holders = [_kept_holder_for(leaf) for leaf in leaves_of(carry)]
        self.store(carry)

    @staticmethod
    def suits(carry: Any) -> bool:
        """Tell whether all that a carry changes in place is storage that each member has apart."""
        for leaf in leaves_of(carry):
            content = leaf.content if isinstance(leaf, Buffer) else None
            if isinstance(leaf, RunningTotal | Variable) or isinstance(content, Strided):
                return False
        return True


def _kept_holder_for(leaf: Any) -> _Holder:
    """Make the storage for one leaf, which is set to zero only when the program starts."""
    if isinstance(leaf, Buffer):
        return leaf
    code = current()
    value = as_value(leaf)
    with code.inserting(code.prologue):
        zero = cast(number(0), value.dtype, code.width)
        if isinstance(value, Register):
            return Variable.holding(zero)
    array = allocate(value.shape, value.dtype)
    array.contents.is_rewritten = True
    return array


def _holder_for(leaf: Any, repeats: bool) -> _Holder:
    """Make the storage for one leaf of a carry. What is changed in place is its own storage."""
    if isinstance(leaf, Buffer):
        return writable(leaf)
    if isinstance(leaf, RunningTotal | Variable):
        return leaf
    code = current()
    value = as_value(leaf)
    if isinstance(value, Register):
        return Variable.holding(cast(value, value.dtype, code.width))
    if not repeats and isinstance(value, Strided) and _ArrayPointer.suits(value):
        return _ArrayPointer(code.variable("ptr", value.pointer()), value)
    array = allocate(value.shape, value.dtype)
    array.contents.is_rewritten = True
    return copy(array, value)


def writable(buffer: Buffer) -> Buffer:
    """Return a buffer that has memory of its own, into which a mere value is copied."""
    content = buffer.content
    if not isinstance(content, Strided) or content.contents.is_buffer:
        return buffer
    own = allocate(content.shape, content.dtype, lasting=True)
    own.contents.is_buffer = True
    # Outside all loops it is still zero, and memory that is never touched costs nothing.
    if not (content.contents.is_zero and current().depth == 0):
        copy(own, content)
    return Buffer(own)
