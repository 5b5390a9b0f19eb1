"""The functions outside the C library that machine code may call by name.

They are those of Python's C interface, and those that SciPy exports for Cython.
"""

import ctypes
from importlib import import_module

from rkadjoint.backend import NotNative
from rkadjoint_native._special import argument_count

SPECIAL = "scipy.special."
"""The start of the name of a special function of doubles. It takes a zero `i32` after them."""

LAPACK = "scipy.lapack."
"""The start of the name of one of LAPACK's routines."""

_REALS = "__pyx_t_5scipy_6linalg_13cython_lapack_d *"
_LAPACK_SIGNATURES = {
    "dgetrf": f"void (int *, int *, {_REALS}, int *, int *, int *)",
    "dgetrs": f"void (char *, int *, int *, {_REALS}, int *, int *, {_REALS}, int *, int *)",
}
"""A SciPy whose LAPACK has wider integers gives other signatures."""

_VARIANTS = ("", "__pyx_fuse_0", "__pyx_fuse_1", "__pyx_fuse_2")
"""The prefixes with which Cython exports a function, which may have one variant for each type."""


def address_of_function(name: str) -> int | None:
    """Find a function in this process, or return None if its name is of no such family."""
    if name.startswith("Py"):
        return ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value
    if name.startswith(SPECIAL):
        return _special_function(name.removeprefix(SPECIAL))
    if name.startswith(LAPACK):
        address = _lapack_routine(name.removeprefix(LAPACK))
        if address is None:
            raise NotNative(f"it needs {name}, which this SciPy does not export for C.")
        return address
    return None


def has_lapack() -> bool:
    """Tell whether SciPy exports LAPACK's routines with the expected signatures."""
    return all(map(_lapack_routine, _LAPACK_SIGNATURES))


def _lapack_routine(name: str) -> int | None:
    return _exported("scipy.linalg.cython_lapack", name, _LAPACK_SIGNATURES[name].encode())


def _special_function(name: str) -> int:
    """Find the variant of one of SciPy's functions that has the expected signature."""
    signature = f"double ({'double, ' * argument_count(name)}int __pyx_skip_dispatch)".encode()
    for variant in _VARIANTS:
        address = _exported("scipy.special.cython_special", variant + name, signature)
        if address is not None:
            return address
    raise NotNative(f"it needs scipy.special.{name}, which this SciPy does not export for C.")


def _exported(module: str, name: str, signature: bytes) -> int | None:
    """Find a function that a module exports for Cython, if it has that signature."""
    capsule = getattr(import_module(module), "__pyx_capi__", {}).get(name)
    parameters = ctypes.py_object, ctypes.c_char_p
    is_valid = ctypes.PYFUNCTYPE(ctypes.c_int, *parameters)(("PyCapsule_IsValid", ctypes.pythonapi))
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, *parameters)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    # A capsule's name is its function's signature.
    if capsule is None or not is_valid(capsule, signature):
        return None
    return unwrap(capsule, signature)
