"""Recording a model path by path if it has few, and otherwise with its paths joined."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import RLock
from types import CodeType, FunctionType
from typing import TypeVar, cast
from weakref import WeakKeyDictionary

from rkadjoint.backend import NotNative
from rkadjoint_native import policy
from rkadjoint_native._record.joining.reach import is_users_function, reachable
from rkadjoint_native._record.joining.snapshot import PieceOutcome, PieceSnapshot, Unjoinable
from rkadjoint_native._record.joining.source import with_pieces
from rkadjoint_native._record.paths import (
    TOO_MANY_PATHS,
    Recording,
    StandIns,
    exploring,
    most_paths,
)

Result = TypeVar("Result")

_REWRITTEN: WeakKeyDictionary[CodeType, CodeType | None] = WeakKeyDictionary()
"""The code with pieces, for each function's own. None stands for code that has no source."""
_swapping = RLock()


def record_any_paths(
    record: Callable[[], Result], model: Callable[[], object], writes: Callable[[Result], bool]
) -> Result:
    """Call `record`, which records a model, in the first way that can take all its paths.

    Args:
        model: Gives an object from which the model's functions can be reached.
        writes: Whether a recording has changed anything outside itself. A piece that does so would
            do it once for each of its paths.
    """
    try:
        with most_paths(policy.FEW_PATHS):
            return record()
    except NotNative as refusal:
        if not refusal.reason.startswith(TOO_MANY_PATHS):
            raise
    reason = None
    try:
        with _in_pieces(model()):
            recorded = record()
        if not writes(recorded):
            return recorded
    except NotNative as refusal:
        reason = refusal.reason
    try:
        # A number that was merged has no value any more, which the model may need as an index.
        return record()
    except NotNative as refusal:
        if reason is None or not refusal.reason.startswith(TOO_MANY_PATHS):
            raise
    raise NotNative(reason)


@contextmanager
def _in_pieces(model: object) -> Iterator[None]:
    """A context in which the model's functions have their code with pieces.

    That code does the same as their own for whoever else calls them meanwhile.
    """
    with _swapping:
        found = filter(is_users_function, reachable([model], lambda _: False))
        functions = cast(list[FunctionType], list(found))
        originals = [function.__code__ for function in functions]
        try:
            for function, code in zip(functions, originals, strict=True):
                if code not in _REWRITTEN:
                    _REWRITTEN[code] = with_pieces(function, _JOINER)
                rewritten = _REWRITTEN[code]
                if rewritten is not None:
                    function.__code__ = rewritten
            yield
        finally:
            for function, code in zip(functions, originals, strict=True):
                function.__code__ = code


class _Joiner:
    """What rewritten code hands each of its pieces to."""

    def run(self, piece: Callable[..., object], *arguments: object) -> object:
        """Run a piece along all its paths if they can be joined, and else along one."""
        recording = exploring.get()
        if recording is not None and recording.stand_ins is not None:
            try:
                return _joined(recording, recording.stand_ins, piece, arguments)
            except Unjoinable:
                pass
        return piece(*arguments)


_JOINER = _Joiner()


def _joined(
    recording: Recording,
    stand_ins: StandIns,
    piece: Callable[..., object],
    arguments: tuple[object, ...],
) -> object:
    """Run a piece along all its paths, merge what they leave, and return their merged result."""
    snapshot = PieceSnapshot(recording, stand_ins, (piece, arguments))

    def run() -> PieceOutcome:
        try:
            result = piece(*arguments)
        except NotNative:
            raise
        except Exception:
            # The model may catch it further out, on this path alone.
            snapshot.restore()
            raise Unjoinable from None
        return snapshot.outcome(result, recording.trap)

    outcome = recording.explore_piece(run, snapshot.joined)
    snapshot.enter(outcome)
    recording.trap = outcome.trap
    return outcome.result
