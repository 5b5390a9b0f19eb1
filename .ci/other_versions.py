"""Install the built wheel beside other versions of its dependencies, and run some tests there.

Give the names of the environments to try, or none for all. Each Python comes from micromamba.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / ".venv-versions"

TEST_TOOLS = [
    "equinox",
    "hypothesis",
    "matplotlib",
    "pandas",
    "pytest",
    "pytest-timeout",
    "pytest-xdist",
]

CROSS_SECTION = [
    "tests/project/test_docs.py::test_the_code_runs_and_prints_what_the_page_says[README]",
    "tests/backends/autograd/test_internals.py",
    "tests/backends/jax/test_internals.py",
    "tests/backends/jax/test_recording.py",
    "tests/backends/jax/test_versions.py",
    "tests/backends/native/test_environments.py",
    "tests/backends/native/test_recording.py",
    "tests/scipy_interface/test_odeint.py",
]
"""The README's examples, what we use of each library's insides, the recorders, and LLVM."""


class Environment(NamedTuple):
    """A Python, and the packages that it has before rkadjoint is installed."""

    python: str
    pins: list[str]


def lower_bounds() -> list[str]:
    """The lowest version that the project allows of each dependency, and of JAX."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = [*project["dependencies"], *project["optional-dependencies"]["jax"]]
    return [requirement.replace(">=", "==", 1) for requirement in requirements]


COLAB = ["numpy==2.1.3", "scipy==1.16.3", "llvmlite==0.44.0", "numba==0.61.2", "jax==0.11.1"]

ENVIRONMENTS = {
    "newest": Environment("3.14", []),
    "lowest": Environment("3.11", lower_bounds()),
    "colab": Environment("3.13", COLAB),
}


def run(*command: object, **options: object) -> None:
    subprocess.run([str(word) for word in command], cwd=ROOT, check=True, **options)


def installed(python: Path) -> set[str]:
    """The packages of an environment, with their versions."""
    return set(subprocess.check_output([python, "-m", "pip", "freeze"], text=True).splitlines())


def make_python(name: str, version: str) -> Path:
    """Make an empty environment, and return its interpreter."""
    base = FOLDER / f"python-{version}"
    if not base.exists():
        run("micromamba", "create", "-qy", "-p", base, "-c", "conda-forge", f"python={version}")
    run(base / "bin/python", "-m", "venv", "--clear", FOLDER / name)
    return FOLDER / name / "bin/python"


def check(name: str, environment: Environment) -> None:
    """Install the wheel, which must change no package that is there, and run the tests."""
    print(f"== {name}: Python {environment.python}", flush=True)
    python = make_python(name, environment.python)
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
    if environment.pins:
        run(*install, *environment.pins)
    before = installed(python)

    wheels = FOLDER / name / "wheels"
    run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", wheels, ROOT)
    (wheel,) = wheels.glob("*.whl")
    run(*install, f"{wheel}[jax]")
    changed = before - installed(python)
    if changed:
        sys.exit(f"Installing rkadjoint changed {', '.join(sorted(changed))}.")

    run(*install, *TEST_TOOLS, *environment.pins)
    # The tests' processes may cache the bytecode that the install left out.
    variables = os.environ | {"TEST_WITHOUT_TORCH": "1", "PYTHONDONTWRITEBYTECODE": ""}
    variables.pop("PYTHONPATH", None)
    run(python, "-m", "pytest", "-qn2", "--dist=worksteal", *CROSS_SECTION, env=variables)


if __name__ == "__main__":
    if shutil.which("micromamba") is None:
        sys.exit("The other versions of Python come from micromamba. Install it first.")
    for chosen in sys.argv[1:] or ENVIRONMENTS:
        check(chosen, ENVIRONMENTS[chosen])
