"""The base install works outside the checkout, with neither JAX nor PyTorch."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPT = """
import importlib.resources, importlib.util, math
import rkadjoint as rka

assert importlib.util.find_spec("jax") is importlib.util.find_spec("torch") is None
assert importlib.resources.files("rkadjoint").joinpath("py.typed").is_file()
slope = rka.sensitivities(lambda t, y, k: -k * y, (0, 1), 1.0, 1.0).d_params
assert math.isclose(slope, -1 / math.e, rel_tol=1e-5)
"""


def run(*command, cwd):
    return subprocess.check_output([str(word) for word in command], cwd=cwd, text=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_from(source, tmp_path):
    clone = tmp_path / "clone"
    for folder in ("src", "backends"):
        shutil.copytree(ROOT / folder, clone / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, clone)
    if source == "wheel":
        run(
            sys.executable,
            "-m",
            "pip",
            "wheel",
            "--no-deps",
            "--wheel-dir",
            tmp_path,
            clone,
            cwd=tmp_path,
        )
        (target,) = tmp_path.glob("*.whl")
    else:
        identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Copy"]):
            run("git", *command, cwd=clone)
        target = f"git+{clone.as_uri()}"
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    python = tmp_path / "env/bin/python"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-compile",
        target,
        cwd=tmp_path,
    )
    run(python, "-c", SCRIPT, cwd=tmp_path)
    if source == "wheel":
        run(
            sys.executable,
            "-m",
            "pip",
            "--python",
            python,
            "install",
            "--no-compile",
            "scipy",
            cwd=tmp_path,
        )
        demo = run(python, shutil.copy(ROOT / "docs/examples/demo.py", tmp_path), cwd=tmp_path)
        assert "on the native engine: loss 2.018661" in demo
    table = run(tmp_path / "env/bin/rkadjoint", "compare", "glv", "--size", "2", cwd=tmp_path)
    assert "Install rkadjoint[jax]" in table
    assert "Install rkadjoint[torch]" in table
