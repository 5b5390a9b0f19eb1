"""The finished text of a function, which is either compiled or inlined in its callers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256

from rkadjoint_native import policy
from rkadjoint_native._llvm.build import build
from rkadjoint_native._llvm.linker import Import, MachineFunction

_COMPILED = "nounwind alignstack(64)"
"""The attributes of a compiled one. A vector on an unaligned stack may straddle two cache lines."""


@dataclass(frozen=True, eq=False)
class Routine:
    """A function as text.

    Attributes:
        result: The kind of its result.
        signature: Its parameters, with their kinds.
        body: Its instructions.
        declarations: The text that introduces each symbol which it uses, by that symbol's name.
        imports: What the linker is to put in for those symbols.
    """

    result: str
    signature: str
    body: str
    declarations: Mapping[str, str]
    imports: Mapping[str, Import]

    @cached_property
    def function(self) -> MachineFunction:
        """Its machine code."""
        text = [*self.declarations.values(), self._definition("main", "", _COMPILED)]
        return MachineFunction(build("\n".join(text), self.imports))

    @property
    def is_short(self) -> bool:
        """Whether each caller should have a copy of it, in place of a call."""
        return self.body.count("\n") <= policy.LONGEST_INLINED

    @cached_property
    def name(self) -> str:
        """Its name in a module that inlines it."""
        return f"inlined.{sha256(self._definition('', '', '').encode()).hexdigest()}"

    @cached_property
    def declarations_to_inline(self) -> dict[str, str]:
        """The `declarations` that such a module needs, among which is the routine itself."""
        definition = self._definition(self.name, "internal", "nounwind alwaysinline")
        return {**self.declarations, self.name: definition}

    def _definition(self, name: str, linkage: str, attributes: str) -> str:
        head = f"define {linkage} {self.result} @{name}({self.signature}) {attributes}"
        return f"{head} {{\n{self.body}\n}}"
