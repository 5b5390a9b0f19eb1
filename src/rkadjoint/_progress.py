"""A progress bar for one pass of a solve."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

FINISHED = 2.0
"""The fraction that closes a bar. No pass gets that far by itself."""

TICKS = 1000
"""How finely a bar is divided."""


class ProgressBar:
    """A function that shows the fraction of a pass which is done.

    It opens at the first fraction and closes at `FINISHED`, so a compiled program can reuse it.
    """

    def __init__(self, description: str) -> None:
        self._description = description
        self._bar: tqdm[None] | None = None

    def __call__(self, fraction: float) -> None:
        if self._bar is None:
            # It is slow to import, and few calls want it.
            from tqdm import auto

            layout = "{l_bar}{bar}| {elapsed}<{remaining}"
            self._bar = auto.tqdm(total=TICKS, desc=self._description, bar_format=layout)
        if fraction == FINISHED:
            self._bar.close()
            self._bar = None
        else:
            self._bar.update(max(round(TICKS * float(fraction)) - self._bar.n, 0))
