"""The entry into a native program from XLA, through its foreign function interface."""

from collections.abc import Sequence
from threading import Lock

import jax
import jax.numpy as jnp
import numpy as np

from rkadjoint.backend import Array, Arrays, ArrayType, Linear, Mask, Operation
from rkadjoint_native import Compiled, XlaProgram

_REGISTERED: set[str] = set()
"""The names that XLA knows. It never gives one up, but the code behind it may be freed."""

_registering = Lock()


def compiled_root(operation: Operation) -> Compiled | None:
    """The native operation of which this is a derivative of any order, or None if there is none."""
    while isinstance(operation, Linear):
        operation = operation.base
    return operation if isinstance(operation, Compiled) else None


def program_for(
    operation: Operation,
    records: Mask | None,
    types: Sequence[ArrayType],
    count: int,
    mapped: tuple[bool, ...] | None,
) -> XlaProgram:
    """Compile a native operation for `count` members, whose operands have these `types`."""
    root = compiled_root(operation)
    assert root is not None
    widest = jax.dtypes.canonicalize_dtype(np.float64)
    return root.for_xla(operation, records, types, widest, count, mapped)


def call(
    program: XlaProgram, operands: Arrays, mapped: Sequence[bool] | None, unused: Mask
) -> list[Array]:
    """Run a program. Its `unused` results come back as zeros.

    If any operands are `mapped`, they and all the results have a leading axis of members.
    """
    register(program)
    if mapped:
        member_count = operands[mapped.index(True)].shape[0]
        leading: tuple[int, ...] = (member_count,)
    else:
        member_count = 1
        leading = ()
        mapped = [False] * len(operands)
    types = [jax.ShapeDtypeStruct((*leading, *shape), dtype) for shape, dtype in program.results]
    wanted = [k not in unused for k in range(len(types))]
    header = np.array([member_count, *mapped, *wanted], np.int32)
    written = [x if wanted[k] else x.update(shape=(0,)) for k, x in enumerate(types)]
    results = jax.ffi.ffi_call(program.name, written)(header, *operands)
    return [results[k] if wanted[k] else jnp.zeros(x.shape, x.dtype) for k, x in enumerate(types)]


def register(program: XlaProgram) -> None:
    """Let XLA call a program by its name, for as long as the program is alive."""
    with _registering:
        handler = program.handler(jax.ffi.include_dir())
        if program.name not in _REGISTERED:
            jax.ffi.register_ffi_target(program.name, jax.ffi.pycapsule(handler), platform="cpu")
            _REGISTERED.add(program.name)
