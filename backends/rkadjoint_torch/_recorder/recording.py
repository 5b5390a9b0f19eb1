"""One recording of a model: each path through it, and what becomes of each call to PyTorch.

A call on a stand-in is recorded or refused. A call on known tensors alone is simply made.
"""

import gc
import sys
import traceback
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from rkadjoint.backend import Arrays, NotNative
from rkadjoint_native import STAND_INS
from rkadjoint_torch import _internals
from rkadjoint_torch._interception import Interceptor, TorchCall
from rkadjoint_torch._recorder.algebra import ALGEBRA
from rkadjoint_torch._recorder.entrywise import ENTRYWISE
from rkadjoint_torch._recorder.examples import with_strides
from rkadjoint_torch._recorder.formulas import apply_formula
from rkadjoint_torch._recorder.indexing import INDEXING
from rkadjoint_torch._recorder.layers import LAYERS
from rkadjoint_torch._recorder.ledger import Ledger, active_ledger
from rkadjoint_torch._recorder.names import changes_a_tensor, functions, name_of
from rkadjoint_torch._recorder.python_state import PythonState
from rkadjoint_torch._recorder.real_calls import READING_VALUES, RealCalls
from rkadjoint_torch._recorder.rearranging import REARRANGING
from rkadjoint_torch._recorder.reductions import REDUCTIONS
from rkadjoint_torch._recorder.refusals import (
    CUTS_THE_GRADIENT,
    KEEPS_STATE,
    OUT_OF_SIGHT,
    UNDER_AUTOCAST,
    has_derivative,
)
from rkadjoint_torch._recorder.stand_ins import Ids, TensorStandIn
from rkadjoint_torch._recorder.texts import MAKING_TEXT, following_texts
from rkadjoint_torch._transforms import is_wrapped
from rkadjoint_torch._weak import on_new_buffer

WITHOUT_GRAD = (
    "it computes under no_grad, or in an autograd.Function of its own. Use detach to stop a "
    "gradient."
)
_RULES = REARRANGING | INDEXING
_FORMULAS = ENTRYWISE | REDUCTIONS | ALGEBRA | LAYERS
_AUTOGRAD = frozenset(
    {torch.autograd.grad, torch.autograd.backward}
    | set(functions("backward register_hook retain_grad grad_fn"))
)
_NUMPY_NAMES = {"axis": "dim", "keepdims": "keepdim"}
"""The options that PyTorch also takes under NumPy's names."""


class _FirstBranch(BaseException):
    """The model is about to take a path that the solve may never take."""


class _FirstText(BaseException):
    """The model is about to make text of a stand-in, and nothing follows where that goes."""


class TorchRecording(Interceptor):
    """Records a function of real `arguments`. `Trace.record` calls `run` once for each path."""

    def __init__(self, ledger: Ledger, function: Callable[..., Tensor], arguments: Arrays) -> None:
        super().__init__()
        self._ledger = ledger
        self._function = function
        self._arguments = arguments
        self._real_calls = RealCalls(ledger)
        self._python_state: PythonState | None = None
        """What the model could change outside PyTorch. It is taken only if the model branches."""
        self._makes_text = False
        self._leftovers: list[tuple[TensorStandIn, Any]] = []
        """The stand-ins that the model kept, each with an array that the trace will give values."""

    # One path through its branches

    def run(self, *arrays: Any) -> Any:
        """Call the model on stand-ins for the native engine's arrays, and return such an array."""
        ledger = self._ledger
        ledger.open_path(self.__torch_function__)
        token = active_ledger.set(ledger)
        try:
            return ledger.array(self._call_until_prepared(arrays))
        except BaseException as error:
            # The frames would keep stand-ins alive, which would then count as kept by the model.
            traceback.clear_frames(error.__traceback__)
            raise
        finally:
            active_ledger.reset(token)
            writes_as_other_paths = self._python_state is None or self._python_state.undo()
            self._collect_leftovers()
            ledger.close_path()
            if not writes_as_other_paths:
                ledger.refuse(KEEPS_STATE)

    def _call_until_prepared(self, arrays: Arrays) -> Ids:
        """Call the model, and start again if it does something rare that needs preparing for."""
        trace = self._ledger.trace
        while True:
            try:
                with following_texts(trace) if self._makes_text else nullcontext():
                    return self._call(arrays)
            except _FirstBranch:
                pass
            except _FirstText:
                self._makes_text = True
                self._ledger.tape.rewind()
                continue
            # This is outside the handler, where the error would keep the call's stand-ins alive.
            self._python_state = PythonState(self._function)
            trace.texts.restart()
            self._ledger.tape.rewind()

    def _call(self, arrays: Arrays) -> Ids:
        ledger = self._ledger
        arguments = list(map(self._argument, arrays, self._arguments))
        with torch.enable_grad(), on_new_buffer(lambda *_: ledger.refuse(KEEPS_STATE)), self:
            result = self._function(*arguments)
        output = np.array(ledger.ids(result))
        ledger.require_unchanged()
        return output

    def _argument(self, array: Any, tensor: Tensor) -> Tensor:
        """The stand-in for an argument, or the real tensor if that holds known integers."""
        if type(array) not in STAND_INS:
            return tensor
        ids = np.array(array.ids)
        if not tensor.is_contiguous():
            ids = with_strides(ids, torch.empty_like(tensor).stride())
        return self._ledger.stand_in(self._ledger.unchanging(ids), tensor.dtype)

    def _decide(self, condition: TensorStandIn) -> bool:
        """Answer an `if` on a stand-in, for this path."""
        ledger = self._ledger
        if condition.is_constant:
            return bool(ledger.value(condition))
        if condition.ids.size != 1:
            raise RuntimeError("Boolean value of Tensor with more than one value is ambiguous")
        if self._python_state is None:
            raise _FirstBranch
        return ledger.tape.decide(ledger.converted(condition, torch.bool).item())

    def _text(self) -> str:
        """The text of a stand-in that has no value."""
        if not self._makes_text:
            raise _FirstText
        return self._ledger.trace.texts.placeholder()

    # Stand-ins that the model keeps

    def _collect_leftovers(self) -> None:
        made = self._ledger.stand_ins
        # Nothing else holds this last one, so its count of references is that of a dead stand-in.
        made.append(TensorStandIn())
        counts = list(map(sys.getrefcount, made))
        held = [weakref.ref(made[k]) for k, count in enumerate(counts) if count > counts[-1]]
        made.clear()
        if any(reference() is not None for reference in held):
            # They may be only in a young cycle of the model's own.
            gc.collect(1)
        for reference in held:
            leftover = reference()
            if leftover is not None:
                self._leftovers.append((leftover, self._ledger.array(leftover.ids.flatten())))

    def settle_leftovers(self) -> None:
        """Turn each into a real tensor, with the value that it would have had in the first call."""
        for leftover, array in self._leftovers:
            values = np.array(array).reshape(leftover.ids.shape)
            real = torch.tensor(values, dtype=leftover.kind, device="cpu")
            torch.utils.swap_tensors(leftover, real)

    # A call to PyTorch

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = TorchCall(func, args, kwargs if kwargs else {})
        tensors = call.tensors()
        has_stand_ins = TensorStandIn in map(type, tensors)
        if func in MAKING_TEXT and not all(map(_has_values, tensors)):
            return self._text()
        self._require_plain_call(func, tensors, has_stand_ins)
        if not has_stand_ins:
            if not any(map(is_wrapped, tensors)):
                return self._real_calls.make(call, tensors)
            # A transform's tensor has no values that a real call could use.
            call = call.mapped(lambda x: self._ledger.stand_in(self._ledger.ids(x), x.dtype))
        if func is Tensor.__bool__:
            return self._decide(call.args[0])
        if call.options:
            call = self._in_standard_form(call)
        rule = _RULES.get(func)
        if rule is None:
            return self._compute(call, tensors)
        try:
            return rule(self._ledger, func, *call.args, **call.options)
        except TypeError as error:
            self._refuse_form(func, error)

    def _require_plain_call(self, func: Any, tensors: list[Tensor], has_stand_ins: bool) -> None:
        """Refuse a call that uses autograd, or that is made under settings of its own."""
        refuse = self._ledger.refuse
        if not torch.is_grad_enabled() and (has_stand_ins or any(map(has_derivative, tensors))):
            refuse(WITHOUT_GRAD)
        if func in _AUTOGRAD:
            refuse("it uses autograd itself, or a hook, which have no recording.")
        if torch.is_autocast_enabled("cpu"):
            refuse(UNDER_AUTOCAST)
        if _internals.under_transforms():
            refuse(OUT_OF_SIGHT)

    def _in_standard_form(self, call: TorchCall) -> TorchCall:
        """The same call, with its options named as rules and formulas expect."""
        options = {_NUMPY_NAMES.get(name, name): value for name, value in call.options.items()}
        if options.pop("out", None) is not None:
            self._ledger.refuse("it passes out= to a function. Use the result.")
        if "input" in options and not call.args:
            return TorchCall(call.func, (options.pop("input"),), options)
        return TorchCall(call.func, call.args, options)

    def _compute(self, call: TorchCall, tensors: list[Tensor]) -> Any:
        """Record a call that has no rule: by its formula, unless all its `tensors` are known."""
        ledger = self._ledger
        in_place = changes_a_tensor(call.func, call.options)
        if not in_place and all(map(_has_values, tensors)):
            return self._real_calls.make(call, tensors)
        if call.func in READING_VALUES:
            ledger.refuse(CUTS_THE_GRADIENT)
        formula = _FORMULAS.get(call.func)
        if formula is None:
            ledger.refuse(f"it calls {name_of(call.func)}, which has no recording.")
        try:
            return apply_formula(ledger, formula, call, in_place)
        except NotNative:
            raise
        except Exception as error:
            # PyTorch might not raise here, so the model must not get the chance to catch this.
            self._refuse_form(call.func, error)

    def _refuse_form(self, func: Any, error: Exception) -> NoReturn:
        self._ledger.refuse(f"it calls {name_of(func)} in a way that has no recording ({error}).")


def _has_values(tensor: Tensor) -> bool:
    """Whether a real call can be made on a tensor, which may have a gradient."""
    return tensor.is_constant if type(tensor) is TensorStandIn else not is_wrapped(tensor)
