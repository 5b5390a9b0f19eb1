"""The functions outside the C library that machine code may call by name.

They are those of Python's C interface, and the special functions that SciPy exports for Cython.
"""

import ctypes
from importlib import import_module

from rkadjoint.backend import NotNative

SPECIAL = "scipy.special."
"""The start of the name of a special function of two doubles. It takes a zero `i32` after them."""

_SPECIAL_SIGNATURE = b"double (double, double, int __pyx_skip_dispatch)"

_VARIANTS = ("", "__pyx_fuse_0", "__pyx_fuse_1")
"""The prefixes with which Cython exports a function, which may have one variant for each type."""


def address_of_function(name: str) -> int | None:
    """Find a function in this process, or return None if its name is not of either family."""
    if name.startswith("Py"):
        return ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value
    if name.startswith(SPECIAL):
        return _special_function(name.removeprefix(SPECIAL))
    return None


def _special_function(name: str) -> int:
    """Find the variant of one of SciPy's functions that has the expected signature."""
    capsules = getattr(import_module("scipy.special.cython_special"), "__pyx_capi__", {})
    parameters = ctypes.py_object, ctypes.c_char_p
    is_valid = ctypes.PYFUNCTYPE(ctypes.c_int, *parameters)(("PyCapsule_IsValid", ctypes.pythonapi))
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, *parameters)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    for variant in _VARIANTS:
        capsule = capsules.get(variant + name)
        # A capsule's name is its function's signature.
        if capsule is not None and is_valid(capsule, _SPECIAL_SIGNATURE):
            return unwrap(capsule, _SPECIAL_SIGNATURE)
    raise NotNative(f"it needs scipy.special.{name}, which this SciPy does not export for C.")
