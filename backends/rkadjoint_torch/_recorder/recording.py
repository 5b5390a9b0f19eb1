"""One recording of a model: what becomes of each call that it makes to PyTorch.

A call on a stand-in is recorded or refused. A call on real tensors alone is simply made, so
PyTorch's own autograd carries the gradient from its result, which is an input of the recording,
to the parameters behind it.
"""

import gc
import sys
import traceback
import weakref
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode

from rkadjoint.backend import Arrays
from rkadjoint_native import STAND_INS, Trace
from rkadjoint_torch._model.cuts import drops_graph
from rkadjoint_torch._recorder import dtypes
from rkadjoint_torch._recorder.algebra import ALGEBRA
from rkadjoint_torch._recorder.formulas import FORMULAS, IN_PLACE, ON_TRUTHS_ONLY, Formula, active
from rkadjoint_torch._recorder.layers import LAYERS
from rkadjoint_torch._recorder.names import functions, name_of, writes
from rkadjoint_torch._recorder.python_state import PythonState
from rkadjoint_torch._recorder.rearranging import CONSTRUCTORS, CUTS_THE_GRADIENT, RULES
from rkadjoint_torch._recorder.stand_ins import (
    OUT_OF_SIGHT,
    Ids,
    StandIn,
    map_tensors,
    tensors_in,
)
from rkadjoint_torch._recorder.tensors import (
    IS_RANDOM,
    KEEPS_STATE,
    WRITES_OUTSIDE,
    has_derivative,
    oddity,
)
from rkadjoint_torch._transforms import is_wrapped, sample_of, under_transforms
from rkadjoint_torch._weak import on_new_buffer

LARGEST_LIFTED = 4096
"""A larger tensor that the model makes stays real, and is put on the tape in the parts it uses."""
WITHOUT_GRAD = (
    "it computes under no_grad, or in an autograd.Function of its own. Use detach to stop a "
    "gradient."
)
_FORMULAS = FORMULAS | ALGEBRA | LAYERS
_READS = frozenset(functions("item tolist numpy __array__ __float__ __complex__ __dlpack__"))
_AUTOGRAD = frozenset(
    {torch.autograd.grad, torch.autograd.backward}
    | set(functions("backward register_hook retain_grad grad_fn"))
)
_ZEROS = frozenset(functions("zeros zeros_like new_zeros empty empty_like new_empty"))
_ALIASES = {"axis": "dim", "keepdims": "keepdim"}


class _FirstBranch(BaseException):
    """The model is about to take a path that the solve may never take."""


class Recording(TorchFunctionMode):
    def __init__(self, trace: Trace, function: Callable[..., Any], arguments: Arrays) -> None:
        super().__init__()
        self._trace, self._function, self._arguments = trace, function, arguments
        self.tape: Any = None
        self.originals: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}
        """The sample of each closed-over input, and that input, by the id of the sample."""
        self.reads_outside = False
        """Whether it used a tensor from outside, which may have a derivative another time."""
        self.leftovers: list[tuple[StandIn, Any]] = []
        """The stand-ins that it kept, each with one of NumPy's, which the trace will settle."""
        self._inputs: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}
        self._hoisted: dict[Any, tuple[Any, Any]] = {}
        self._python: PythonState | None = None

    def refuse(self, reason: str) -> NoReturn:
        self._trace.refuse(reason)

    # One path through its branches

    def run(self, *arrays: Any) -> Any:
        self._made: list[StandIn] = []
        self._met: dict[int, tuple[torch.Tensor, Ids]] = {}
        self._unchanging: list[tuple[Ids, bytes]] = []
        zeros = np.zeros_like(self._trace.constant(np.zeros(1)))
        self.tape, self.zero, self._array_type = zeros.tape, zeros.ids.item(), type(zeros)  # type: ignore[attr-defined]
        token = active.set(self)
        try:
            try:
                return self.array(self._call(arrays))
            except _FirstBranch:
                pass
            self._python = PythonState(self._function)
            self.tape.rewind()
            return self.array(self._call(arrays))
        except BaseException as error:
            traceback.clear_frames(error.__traceback__)
            raise
        finally:
            active.reset(token)
            repeats = self._python is None or self._python.undo()
            self._collect_leftovers()
            self.tape = None
            if not repeats:
                self.refuse(KEEPS_STATE)

    def _call(self, arrays: Arrays) -> Ids:
        arguments = [
            self.stand_in(self.unchanging(np.array(array.ids)), tensor.dtype)
            if type(array) in STAND_INS
            else tensor
            for array, tensor in zip(arrays, self._arguments, strict=True)
        ]
        with torch.enable_grad(), on_new_buffer(lambda *_: self.refuse(KEEPS_STATE)), self:
            result = self._function(*arguments)
        output = np.array(self.ids(result))
        if any(ids.tobytes() != before for ids, before in self._unchanging):
            self.refuse(WRITES_OUTSIDE)
        return output

    def decide(self, condition: int) -> bool:
        if self._python is None:
            raise _FirstBranch
        return self.tape.decide(condition)

    def _collect_leftovers(self) -> None:
        self._made.append(StandIn())
        counts = list(map(sys.getrefcount, self._made))
        held = [weakref.ref(self._made[k]) for k, n in enumerate(counts) if n > counts[-1]]
        self._made.clear()
        if any(reference() is not None for reference in held):
            gc.collect(1)
        kept = [x for reference in held if (x := reference()) is not None]
        self.leftovers += [(x, self.array(x.ids.flatten())) for x in kept]

    def settle_leftovers(self) -> None:
        """Each becomes a real tensor, with the value that it would have had in the first call."""
        for leftover, array in self.leftovers:
            values = torch.tensor(np.array(array).reshape(leftover.ids.shape), dtype=leftover.kind)
            torch.utils.swap_tensors(leftover, values)

    # Between tensors, ids and NumPy's stand-ins

    def stand_in(self, ids: Ids, dtype: torch.dtype) -> StandIn:
        new = StandIn()
        new.ids, new.kind, new.recording = ids, dtype, self
        self._made.append(new)
        return new

    def unchanging(self, ids: Ids) -> Ids:
        """The model is refused if it writes to these."""
        self._unchanging.append((ids, ids.tobytes()))
        return ids

    def require_ordinary(self, tensor: torch.Tensor) -> None:
        if reason := oddity(tensor):
            self.refuse(reason)

    def ids(self, tensor: torch.Tensor) -> Ids:
        if type(tensor) is StandIn:
            if tensor.recording is not self:
                self.refuse(OUT_OF_SIGHT)
            return tensor.ids
        if id(tensor) not in self._met:
            self._met[id(tensor)] = tensor, self.unchanging(self._ids_of_real(tensor))
        return self._met[id(tensor)][1]

    def _ids_of_real(self, tensor: torch.Tensor) -> Ids:
        self.require_ordinary(tensor)
        self.reads_outside |= tensor.is_floating_point()
        if not has_derivative(tensor):
            return self.tape.constant(self.value(tensor).numpy(force=True))
        if id(tensor) not in self._inputs:
            self._inputs[id(tensor)] = tensor, sample_of(tensor)
        values = self._inputs[id(tensor)][1]
        self.originals[id(values)] = values, tensor
        return np.array(self._trace.closed_over(values).ids)

    def target(self, tensor: torch.Tensor) -> Ids:
        """The ids of a tensor that is about to be written to."""
        if type(tensor) is not StandIn:
            self.refuse(WRITES_OUTSIDE)
        return self.ids(tensor)

    def is_known(self, tensor: torch.Tensor) -> bool:
        return tensor.is_constant if type(tensor) is StandIn else not has_derivative(tensor)

    def value(self, tensor: torch.Tensor) -> torch.Tensor:
        """A real tensor, for an index or a size."""
        if not self.is_known(tensor):
            self.refuse("it takes a size, or indices for a function, from t, y or the parameters.")
        return self._real(tensor)

    def _real(self, tensor: torch.Tensor) -> torch.Tensor:
        if type(tensor) is StandIn:
            return torch.from_numpy(self.tape.values(tensor.ids)).to(tensor.kind)
        self.require_ordinary(tensor)
        return debug_unwrap(tensor)

    def array(self, ids: Ids) -> Any:
        """The stand-in that takes NumPy's functions."""
        if ids.ndim:
            return self._array_type(self.tape, ids)
        return self._array_type(self.tape, ids.reshape(1))[0]

    def ids_of_array(self, array: Any) -> Ids:
        if type(array) in STAND_INS:
            return np.asarray(array.ids)
        return self.tape.constant(np.asarray(array))

    def operand(self, tensor: torch.Tensor) -> Any:
        return self.array(self.ids(tensor))

    def primitive(self, op: str, *arrays: Any) -> Any:
        return self.array(self.tape.apply(op, *map(self.ids_of_array, arrays)))

    def converted(self, value: Any, dtype: torch.dtype) -> Ids:
        """The ids of a tensor or a number, as a `dtype`."""
        if not isinstance(value, torch.Tensor):
            return self.tape.constant(torch.tensor(value, dtype=dtype).numpy())
        if type(value) is StandIn and value.is_constant and value.kind is not dtype:
            return self.tape.constant(self._real(value).to(dtype).numpy())
        ids = self.ids(value)
        if dtype.is_floating_point or value.dtype in (dtype, torch.bool):
            return ids
        if dtype is torch.bool:
            return self.tape.apply("not_equal", ids, self.zero)
        if dtype is torch.uint8:
            self.refuse("it converts to uint8, which has no recording.")
        return self.tape.apply("trunc", ids)

    # A call to PyTorch

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = kwargs or {}
        tensors = tensors_in((*args, *options.values()))
        stand_ins = [x for x in tensors if type(x) is StandIn]
        self._require_plain_call(func, tensors, bool(stand_ins))
        if not stand_ins and not any(map(is_wrapped, tensors)):
            return self._call_on_real(func, args, options, tensors)
        if not stand_ins:
            args, options = map_tensors(self._as_stand_in, (args, options))
        try:
            return self._record(func, args, options, tensors)
        except TypeError as error:
            self.refuse(f"it calls {name_of(func)} in a way that has no recording ({error}).")

    def _require_plain_call(self, func: Any, tensors: list[torch.Tensor], recorded: bool) -> None:
        if not torch.is_grad_enabled() and (recorded or any(map(has_derivative, tensors))):
            self.refuse(WITHOUT_GRAD)
        if func in _AUTOGRAD:
            self.refuse("it uses autograd itself, or a hook, which have no recording.")
        if torch.is_autocast_enabled("cpu"):
            self.refuse("it runs under autocast.")
        if under_transforms():
            self.refuse(OUT_OF_SIGHT)

    def _as_stand_in(self, tensor: torch.Tensor) -> StandIn:
        return self.stand_in(self.ids(tensor), tensor.dtype)

    def _record(self, func: Any, args: Any, options: Any, tensors: list[torch.Tensor]) -> Any:
        if options:
            options = {_ALIASES.get(name, name): value for name, value in options.items()}
            if "input" in options and not args:
                args = (options.pop("input"),)
            if options.pop("out", None) is not None:
                self.refuse("it passes out= to a function. Use the result.")
        if rule := RULES.get(func):
            return rule(self, func, *args, **options)
        in_place = writes(func, options)
        known = (x.is_constant if type(x) is StandIn else not is_wrapped(x) for x in tensors)
        if not in_place and all(known):
            return self._call_on_real(func, args, options, tensors)
        formula = _FORMULAS.get(func) or IN_PLACE.get(func)
        if formula is None or (func in ON_TRUTHS_ONLY and dtypes.promoted(tensors) != torch.bool):
            self.refuse(
                CUTS_THE_GRADIENT
                if func in _READS
                else f"it calls {name_of(func)}, which has no recording."
            )
        result = self._computed(formula, args, options)
        if not in_place:
            return result
        self.target(args[0])[...] = self.converted(result, args[0].dtype)
        return args[0]

    def _computed(self, formula: Formula, args: Any, options: dict[str, Any]) -> Any:
        options.pop("inplace", None)
        if (asked := options.pop("dtype", None)) is not None:
            args = self.stand_in(self.converted(args[0], asked), asked), *args[1:]
        dtype = dtypes.of_result(formula.result, (*args, *options.values()))
        args, options = map_tensors(self.operand, (args, options))
        result = formula.compute(*args, **options)
        if type(result) is bool:
            return result
        if isinstance(result, tuple):
            pairs = zip(result, (dtype, torch.int64), strict=True)
            return type(result)([self._result(*pair) for pair in pairs])
        if dtype is torch.bool and formula.result != "truth":
            result = result != 0
        return self._result(result, dtype)

    def _result(self, array: Any, dtype: torch.dtype) -> StandIn:
        return self.stand_in(np.array(self.ids_of_array(array)), dtype)

    def _call_on_real(self, func: Any, args: Any, options: Any, tensors: list[torch.Tensor]) -> Any:
        outside = [x for x in tensors if type(x) is not StandIn]
        if writes(func, options) or (
            func is torch.nn.functional.batch_norm and options["training"]
        ):
            self.refuse(WRITES_OUTSIDE)
        if options.get("generator") is not None:
            self.refuse(IS_RANDOM)
        self.reads_outside |= any(x.is_floating_point() for x in outside)
        key = None
        if any(map(has_derivative, outside)):
            in_a_list = func in CONSTRUCTORS and not any(x is y for x in args for y in outside)
            if func in _READS or func is torch.tensor or in_a_list:
                self.refuse(CUTS_THE_GRADIENT)
            # Each path must find the same input.
            key = func, repr(map_tensors(_identity, (args, options)))
        if key in self._hoisted:
            return self._hoisted[key][0]
        if len(outside) < len(tensors):
            args, options = map_tensors(
                lambda x: self._real(x) if type(x) is StandIn else x, (args, options)
            )
        random_state = torch.get_rng_state()
        result = func(*args, **options)
        if not torch.equal(random_state, torch.get_rng_state()):
            torch.set_rng_state(random_state)
            self.refuse(IS_RANDOM)
        if (
            key
            and any(x.requires_grad for x in outside)
            and drops_graph(func, args, options, result)
        ):
            self.refuse(CUTS_THE_GRADIENT)
        if isinstance(result, np.ndarray) and not outside:
            # A write to this copy would be lost.
            result.flags.writeable = False
        if key and isinstance(result, torch.Tensor) and has_derivative(result):
            self._hoisted[key] = result, outside
        return self.made(func, result, outside)

    def made(self, func: Any, result: Any, sources: Any = ()) -> Any:
        """A new tensor as a stand-in for known numbers, so that others can be written into it."""

        def lifted(x: torch.Tensor) -> torch.Tensor:
            if oddity(x) or has_derivative(x) or x.numel() > LARGEST_LIFTED:
                return x
            if any(oddity(y) or _memory(x) == _memory(y) for y in sources):
                return x
            values = x.numpy(force=True)
            if func in _ZEROS:
                return self.stand_in(np.full(values.shape, self.zero), x.dtype)
            return self.stand_in(self.tape.constant(values), x.dtype)

        return map_tensors(lifted, result)


def _memory(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _identity(tensor: torch.Tensor) -> Any:
    if type(tensor) is StandIn:
        return tensor.kind, tensor.ids.shape, tensor.ids.tobytes()
    return "tensor", id(tensor)
