"""A program that XLA can call through its foreign function interface, with no Python between."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Arrays, ArrayType
from rkadjoint_native._kernels.numbers import INT, SHORT, Number
from rkadjoint_native._llvm.assembly import pointer_to
from rkadjoint_native._llvm.compiler import Library
from rkadjoint_native._program.code import current
from rkadjoint_native._program.groups import movable
from rkadjoint_native._program.members import MemberProgram, SideBySide, array_of, entry_of
from rkadjoint_native._program.program import NO_MEMORY
from rkadjoint_native._program.shelf import Shelf
from rkadjoint_native._program.values import Register, Strided, as_value, copy
from rkadjoint_native._runtime import runtime

_WORD = np.dtype(np.uint32)
_FIRST_FUNCTION = 48
"""The offset in `XLA_FFI_Api` from which its functions follow one another."""


class XlaProgram(MemberProgram):
    """Its results have fixed shapes, 32-bit integers, and reals no wider than `widest`.

    A call's first operand is a vector of int32: the number of members, whether each further operand
    has an axis of members, and whether each result is wanted. One that is not may have any shape.
    """

    def __init__(
        self,
        function: Callable[[Arrays], Arrays],
        types: Sequence[ArrayType],
        real: Any,
        widest: Any,
        lanes: SideBySide | None = None,
    ) -> None:
        self._widest, self._handler = np.dtype(widest), list[Library]()
        super().__init__(function, types, real, lanes)
        self._arrays = len(types) + len(self.results)
        self.name = f"rkadjoint_{self.library.digest.hex()[:32]}"
        """Equal, in any process, for programs that do the same."""

    @staticmethod
    def as_words(numbers: NDArray[np.int64]) -> NDArray[Any]:
        """The numbers of a recording, in a dtype that JAX never narrows."""
        return numbers.view(_WORD)

    def read(self, operand: Strided) -> Any:
        if operand.dtype == _WORD:
            return replace(operand, dtype=INT, shape=(operand.shape[0] // 2,))
        return super().read(operand)

    def write(self, position: int, result: Any) -> ArrayType:
        code, is_shelf = current(), isinstance(result, Shelf)
        value = result.blank.in_lane() if is_shelf else as_value(result)
        dtype = {"i": SHORT, "f": min(value.dtype, self._widest)}.get(value.dtype.kind, value.dtype)
        member_type = ArrayType(value.shape, dtype)
        if is_shelf:
            # A shelf holds times in double precision, whatever that of the state.
            dtype = code.real_dtype if result.item.dtype.kind == "f" else dtype
            member_type = ArrayType((result.size, *result.item.shape), dtype)

        def is_wanted() -> str:
            return code.emit(f"icmp ne i64 {entry_of(position)[1]}, 0")

        def if_wanted() -> str:
            pointer = array_of(position, member_type).pointer()
            return code.emit(f"select i1 {is_wanted()}, ptr {pointer}, ptr null")

        if dtype == value.dtype and (stack := movable(result)):
            stack.send(if_wanted)
            return member_type
        with code.when(is_wanted()):
            target = copy(array_of(position, member_type), value)
            if is_shelf:
                filled = result.contents()[1]
                with code.when(code.emit(f"icmp sgt i64 {filled}, 0")), code.loop(filled) as k:
                    index = Register(Number(k, INT))
                    copy(target.window(0, index, 1), result[index])
        return member_type

    def handler(self, include_dir: str) -> int:
        """The address of its `XLA_FFI_Handler`, for the XLA whose headers are in that folder."""
        if not self._handler:
            shared, main = _shared_handler(include_dir), self.library.addresses["main"]
            arguments = (
                f"ptr %frame, ptr {pointer_to(main)}, i64 {self.arena_bytes}, "
                f"i64 {self.width}, i64 {self._arrays}, i1 {int(self.is_threaded)}"
            )
            call = f"%error = call ptr {pointer_to(shared.addresses['handle'])}({arguments})"
            text = f"define ptr @main(ptr %frame) {{\n{call}\nret ptr %error\n}}"
            self._handler.append(Library(text, [shared]))
        return self._handler[0].addresses["main"]


@cache
def _shared_handler(include_dir: str) -> Library:
    header = Path(include_dir, "xla/ffi/api/c_api.h").read_text()
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    functions = re.findall(r"_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\);", header)
    return runtime.compile_file(
        "xla.ll",
        **version,
        **{name: _FIRST_FUNCTION + 8 * k for k, name in enumerate(functions)},
        work=runtime.function("work", "members"),
        MESSAGE=NO_MEMORY,
        MESSAGE_BYTES=len(NO_MEMORY) + 1,
    )
