"""A progress bar for one pass."""

from typing import Any

FINISHED = 2.0


class ProgressBar:
    """Opens at the first fraction and closes at `FINISHED`, so a compiled program can reuse it."""

    def __init__(self, description: str) -> None:
        self._description = description
        self._bar: Any = None

    def __call__(self, fraction: float) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            layout = "{l_bar}{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(total=1000, desc=self._description, bar_format=layout)
        if fraction == FINISHED:
            self._bar.close()
            self._bar = None
        else:
            self._bar.update(max(round(1000 * float(fraction)) - self._bar.n, 0))
