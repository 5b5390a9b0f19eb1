"""The code of a program whose slots hold members of a batch, and change hands while it runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rkadjoint_native._program.code import Code, current
from rkadjoint_native._program.values import Register


class SlotCode(Code):
    """A program for members side by side, which `roster.py` runs again for each change of members.

    What comes before the loop over the steps is then computed again for the members that are under
    way, with the same results. It must not touch the storage that they have filled since.

    Attributes:
        fresh: Up to that loop, the slots whose members are just starting. After it, None.
        can_resume: False if storage is read before that loop, so that the results would differ.
        roster: What puts members in its slots.
    """

    def __init__(self, real_dtype: np.dtype[Any], width: int) -> None:
        super().__init__(real_dtype, width)
        self.fresh: Register | None = None
        self.can_resume = True
        self.roster: Any = None

    @contextmanager
    def masked(self, slots: Register) -> Iterator[Register]:
        """Write code for these slots, which runs even if there are none."""
        outer = self.mask
        self.mask = slots.number
        yield slots
        self.mask = outer

    @contextmanager
    def writing_own_storage(self) -> Iterator[Register]:
        """Write code for those slots of the mask whose storage may be changed here."""
        assert self.mask is not None
        mask = Register(self.mask)
        with self.masked(mask if self.fresh is None else mask & self.fresh) as slots:
            yield slots

    @contextmanager
    def discarding(self) -> Iterator[None]:
        """Trace something only to learn its shapes. The slots do not change hands inside it."""
        can_resume = self.can_resume
        self.can_resume = False
        with super().discarding():
            yield
        self.can_resume = can_resume

    def note_read_of_own_storage(self) -> None:
        """Note that the code here reads what a member has stored."""
        if self.fresh is not None:
            self.can_resume = False


def slot_code() -> SlotCode:
    """Return the code that this thread is writing, which is for members side by side."""
    code = current()
    assert isinstance(code, SlotCode)
    return code
