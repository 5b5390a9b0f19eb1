"""The base install works outside the checkout, with neither JAX nor PyTorch."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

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
    # Each process would otherwise compile NumPy's source again.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    words = [str(word) for word in command]
    return subprocess.check_output(words, cwd=cwd, env=environment, text=True)


def pip(*arguments, cwd):
    run(sys.executable, "-m", "pip", *arguments, cwd=cwd)


def check_the_base_install(folder):
    run(folder / "env/bin/python", "-c", SCRIPT, cwd=folder)
    table = run(folder / "env/bin/rkadjoint", "compare", "glv", "--size", "2", cwd=folder)
    assert "Install rkadjoint[jax]" in table
    assert "Install rkadjoint[torch]" in table


def test_installed_from_git_and_from_a_wheel(tmp_path):
    clone, python = tmp_path / "clone", tmp_path / "env/bin/python"
    for folder in ("src", "backends"):
        shutil.copytree(ROOT / folder, clone / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, clone)
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Copy"]):
        run("git", *command, cwd=clone)
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    install = "--python", python, "install", "--no-compile"
    pip(*install, f"git+{clone.as_uri()}", cwd=tmp_path)
    check_the_base_install(tmp_path)

    pip("wheel", "--no-deps", "--wheel-dir", tmp_path, clone, cwd=tmp_path)
    pip(*install, "--force-reinstall", "--no-deps", *tmp_path.glob("*.whl"), cwd=tmp_path)
    check_the_base_install(tmp_path)
    demo = run(python, shutil.copy(ROOT / "docs/examples/demo.py", tmp_path), cwd=tmp_path)
    assert "negative log-likelihood -4.14452" in demo
