"""The processor and the versions with which the figures are measured."""

import os
import platform
from importlib.metadata import PackageNotFoundError, version


def _processor():
    from llvmlite.binding import get_host_cpu_name

    return f"an {platform.machine()} processor, `{get_host_cpu_name()}` to LLVM"


def machine():
    versions = []
    for package in (
        "numpy",
        "scipy",
        "llvmlite",
        "autograd",
        "jax",
        "torch",
        "diffrax",
        "torchdiffeq",
        "torchode",
        "casadi",
    ):
        try:
            versions.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    print(f"- {os.cpu_count()} cores of {_processor()}")
    print(f"- Python {platform.python_version()}, {', '.join(versions)}")
