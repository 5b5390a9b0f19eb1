"""Routines over arrays, whose work can be cut into *shares* that different threads take.

Such a routine has the arguments `(ptr %words, i64 %share, i64 %shares)`. What it computes for an
entry does not depend on the share that holds it, so a result is the same on any number of threads.
"""

from collections.abc import Iterator, Sequence

from rkadjoint_native import policy
from rkadjoint_native._llvm.assembly import WORD, Assembly, Typed, pointers
from rkadjoint_native._llvm.linker import MachineFunction
from rkadjoint_native._runtime import runtime


def call_in_shares(
    code: Assembly, routine: MachineFunction, words: Sequence[Typed], work: int
) -> None:
    """Write a call of a routine, which takes so many operations on SIMD vectors."""
    block = code.local(f"[{len(words)} x i64]")
    for k, (kind, value) in enumerate(words):
        code.store(kind, value, code.offset(block, k, WORD))
    if work < policy.LEAST_SHARED_VECTORS:
        code.call("void", routine, ("ptr", block), ("i64", "0"), ("i64", "1"))
        return
    places = pointers("%arena", code.symbol(routine), block)
    most_shares = "i64", str(2 * work // policy.LEAST_SHARED_VECTORS)
    code.call("void", runtime.function("share", "crew"), *places, most_shares)


def may_use_threads(code: Assembly) -> bool:
    """Tell whether some code has a call that would cut its work into shares, given a crew."""
    functions = (x for x in code.imports.values() if isinstance(x, MachineFunction))
    return any(function.name == "share" for function in functions)


class SharedRoutine(Assembly):
    """The code of a routine that does one share of its work."""

    def word(self, kind: str, index: int) -> str:
        """Read one of the routine's words."""
        return self.load(kind, self.offset("%words", index, WORD))

    def blocks(self, length: int, size: int, is_shared: bool) -> Iterator[tuple[str | int, int]]:
        """Write a loop over the blocks of `size` in a `length`, and then the code for the rest.

        The caller's `for` gets the start and the length of a block. If the loop `is_shared`, a call
        takes only its own blocks, and the last share takes the rest.
        """
        count, rest = divmod(length, size)
        if not is_shared:
            for start in self.chunks(count * size, size, unroll=1):
                yield start, size
            if rest:
                yield count * size, rest
            return
        following = self.emit("add i64 %share, 1")
        if count:
            first, stop = (
                self.emit(f"udiv i64 {self.emit(f'mul i64 {share}, {count}')}, %shares")
                for share in ("%share", following)
            )
            with self.span(stop, first) as block:
                yield self.emit(f"mul nsw i64 {block}, {size}"), size
        if rest:
            with self.when(self.emit(f"icmp eq i64 {following}, %shares")):
                yield count * size, rest

    def compiled(self) -> MachineFunction:
        """Turn it into machine code."""
        return self.compile([("ptr", "%words"), ("i64", "%share"), ("i64", "%shares")])
