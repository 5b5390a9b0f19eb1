"""The user's function on autograd's engine, differentiated in the first way that works.

It is traced as it is, or as a copy that sees other libraries, or else it is differenced.
"""

from collections.abc import Callable
from enum import Enum, auto

from rkadjoint import AccuracyWarning
from rkadjoint.backend import Array, Arrays, CaptureRequest, warn
from rkadjoint_autograd._copies import (
    STATE,
    Findings,
    ModelCopier,
    as_numbers,
    replaced,
    with_own_state,
)
from rkadjoint_autograd._differences import are_the_same, by_differences
from rkadjoint_autograd._graph import UNTRACEABLE, outermost_trace, record
from rkadjoint_autograd._internals import getval, isbox
from rkadjoint_autograd._primitive import under_autograd

DIFFERENCED = (
    "autograd cannot differentiate the model, so its derivatives are finite differences. They have "
    "at most two thirds of the digits of its values, and cost two calls for each state and "
    "parameter. For exact ones, write it with NumPy's elementary functions. The obstacle was "
    "{obstacle!r}."
)
DISAGREES = (
    "The model gives another result while it is differentiated: it is random or stateful, looks at "
    "the types of its arguments, or writes through a view that cannot be followed"
)
STORES_CONSTANTS = (
    "The model stores values that depend on y or the parameters. They have no gradient, so compute "
    "any that are part of the loss from the solution instead."
)

_NOT_FOR_BOXES = (*UNTRACEABLE, IndexError)


class _Way(Enum):
    """The ways to differentiate a model. When one fails, in any call, the next takes over."""

    TRACED = auto()
    TRANSLATED = auto()
    DIFFERENCED = auto()


class DifferentiableModel:
    """A requested function that takes boxes, whatever it was written for.

    Args:
        function: Takes the subject's arguments, then the arrays that it closes over.
        copier: The source of its copies.
        findings: What a trial of those has shown.
    """

    def __init__(
        self,
        subject: CaptureRequest,
        function: Callable[..., Array],
        copier: ModelCopier,
        findings: Findings,
    ) -> None:
        self._function = function
        self._copier = copier
        self._stores = findings.stores
        self._mutates = findings.mutates
        self._obstacle = findings.obstacle
        # The stiff method's Jacobian is no derivative of the solution, and so no cause to warn.
        self._is_differentiated = subject.differentiates
        self._has_warned = False
        if findings.obstacle is not None:
            self._way = _Way.DIFFERENCED
        else:
            self._way = _Way.TRANSLATED if findings.needs_translation else _Way.TRACED

    def __call__(self, *given: Array) -> Array:
        arguments = as_numbers(given)
        if under_autograd.get():
            self._is_differentiated = True
            if self._stores:
                return self._storing_boxes(arguments)
        if not any(map(isbox, arguments)):
            return self._function(*with_own_state(arguments))
        if self._way is _Way.TRACED:
            try:
                return self._traced(arguments)
            except _NOT_FOR_BOXES:
                self._way = _Way.TRANSLATED
        if self._way is _Way.TRANSLATED:
            try:
                return self._translated(arguments)
            except Exception as error:
                # An error that is the model's own comes again from the plain call.
                self._way = _Way.DIFFERENCED
                self._obstacle = error.with_traceback(None)
        return self._differenced(arguments)

    def _plain(self, *arguments: Array) -> Array:
        return self._function(*with_own_state(as_numbers(arguments)))

    def _traced(self, arguments: Arrays) -> Array:
        result = self._function(*with_own_state(arguments))
        if not isbox(result) and result.dtype.hasobject:
            raise TypeError("The result is an array of objects.")
        return result

    def _translated(self, arguments: Arrays) -> Array:
        """Run a copy, and check it against the model itself, which then has its side effects."""
        with self._copier.copy(translate=True) as copy:
            result = copy.call(arguments)
        if outermost_trace([result]) < outermost_trace(arguments):
            raise ValueError("A copy of the model cannot reach a traced value that it closes over")
        values = [getval(x) for x in arguments]
        if not are_the_same(getval(result), self._plain(*values), values[STATE]):
            raise ValueError(DISAGREES)
        return result

    def _differenced(self, arguments: Arrays) -> Array:
        result = by_differences(self._plain, *arguments)
        if self._is_differentiated and not self._has_warned:
            self._has_warned = True
            warn(DIFFERENCED.format(obstacle=self._obstacle), AccuracyWarning)
        return result

    def _storing_boxes(self, arguments: Arrays) -> Array:
        """Call the model so that it stores boxes, which cannot join the loss once they are spent.

        Plain numbers would join it in silence, so a model that cannot take boxes gets a warning.
        """
        if not self._mutates:
            try:
                if any(map(isbox, arguments)):
                    return self._traced(arguments)
                return self._with_traced_state(arguments)
            except _NOT_FOR_BOXES:
                pass
        self._stores = False
        warn(STORES_CONSTANTS, UserWarning)
        return self(*arguments)

    def _with_traced_state(self, arguments: Arrays) -> Array:
        def call(state: Array) -> list[Array]:
            return [self._traced(replaced(arguments, [STATE], (state,)))]

        return record(call, [arguments[STATE]]).values[0]
