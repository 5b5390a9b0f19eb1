"""`compare` and the command."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest
import torch

import rkadjoint as rka
from models import decay
from rkadjoint._command import main

QUICK = ["--backends", "autograd", "--repeats", "1"]


def test_each_row_runs_its_own_engine(monkeypatch):
    engines = []
    sensitivities = rka.sensitivities

    def spy(*arguments, **options):
        result = sensitivities(*arguments, **options)
        if "backend" in options:
            engines.append(result.solution.engine)
        return result

    monkeypatch.setattr("rkadjoint.sensitivities", spy)
    rows = rka.compare(lambda t, y, k: -k * y, (0, 1), 1.0, 1.0, repeats=1)
    assert engines[:8:2] == [row.backend for row in rows]


def test_a_table_over_backends_and_modes():
    params = {"rate": np.array([1.0, 2.0]), "offset": 0.5}
    with jax.enable_x64(False):
        table = rka.compare(
            lambda t, y, p: p["offset"] - p["rate"] * y,
            (0, 1),
            torch.ones(2).double(),
            params,
            modes=["adjoint", "tangent"],
            repeats=1,
        )
    assert [(row.backend, row.mode) for row in table] == [
        (b, m) for b in ("autograd", "jax", "torch", "native") for m in ("adjoint", "tangent")
    ]
    assert all(1e-12 < row.error < 1e-5 and row.steps > 2 and row.steady > 0 for row in table)
    lines = str(table).splitlines()
    assert lines[0].split() == ["backend", "mode", "first", "call", "steady", "steps", "error"]
    assert len({len(line) for line in lines}) == 1


def test_a_backend_that_is_missing_or_fails_is_a_row():
    missing, failing, fine = rka.compare(
        lambda t, y: torch.sin(y), (0, 1), 1.0, backends=["nope", "autograd", "torch"]
    )
    assert missing.steady is failing.steady is None
    assert "'nope', which is unknown" in missing.note
    assert failing.note.startswith("TypeError")
    assert fine.error < 1e-5


def test_the_reference_is_not_fooled_at_rest():
    def forced(t, y, p):
        return -y + p * np.sin(20 * t)

    fooled, right = (
        next(iter(rka.compare(forced, (0, 1), 0.0, 0.0, backends="autograd", error_control=choice)))
        for choice in ("state", "sensitivity")
    )
    assert fooled.error > 1e-2
    assert right.error < 1e-5


def test_mistakes_in_compare_raise():
    with pytest.raises(ValueError, match="modes is 'reverse'"):
        rka.compare(decay, (0, 1), 1.0, 1.0, modes="reverse")
    with pytest.raises(TypeError, match="Did you mean rtol"):
        rka.compare(decay, (0, 1), 1.0, 1.0, rtoll=1e-3)


def test_json_and_a_plot(tmp_path, capsys):
    file = tmp_path / "diagram.png"
    assert (
        main(
            [
                "compare",
                "glv",
                "--size",
                "3",
                "--modes",
                "adjoint,backsolve",
                "--json",
                "--plot",
                str(file),
                *QUICK,
            ]
        )
        == 0
    )
    errors = [
        row["error"] for row in json.loads(capsys.readouterr().out) if row["mode"] == "adjoint"
    ]
    assert len(errors) == 4
    assert errors == sorted(errors, reverse=True)
    assert file.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "backend"), [("heat", "autograd"), ("lynx_hare", "torch"), ("van_der_pol", "jax")]
)
def test_the_built_in_problems(name, backend, capsys):
    options = f"--method tsit5 --tolerance 1e-6 --json --backends {backend} --repeats 1"
    assert main(["compare", name, *options.split()]) == 0
    assert json.loads(capsys.readouterr().out)[0]["error"] < 1e-2


def test_a_users_file_through_python_m(tmp_path):
    (tmp_path / "rates.py").write_text("RATE = 2.0\n")
    (tmp_path / "my model.py").write_text(
        "from rates import RATE\ndef build(size=1):\n"
        "    return lambda t, y, k: -k * y, (0, 1), [1.0] * size, RATE\n"
    )
    command = [
        sys.executable,
        "-m",
        "rkadjoint",
        "compare",
        f"{tmp_path}/my model.py:build",
        "--size",
        "2",
        *QUICK,
    ]
    assert (
        subprocess.check_output(command, text=True).splitlines()[1].startswith("autograd  adjoint")
    )


@pytest.mark.parametrize(
    "mistake",
    [
        "",
        "compare",
        "compare nothing",
        "compare missing.py:model",
        "compare {folder}/broken.py:model",
        "compare {folder}/fine.py:absent",
        "compare {folder}/fine.py:number",
        "compare glv --size 0",
        "compare glv --size many",
        "compare lynx_hare --size 3",
        "compare glv --backends nope",
        "compare glv --modes nope",
        "compare glv --method nope",
        "compare glv --method rk4",
        "compare glv --tolerance 0",
        "compare glv --repeats 0",
        "compare glv --plot {folder}/missing/a.png",
        "compare glv --plot {folder}/a.doc",
        "compare glv --colour",
    ],
)
def test_a_mistake_gets_one_line_and_status_two(mistake, tmp_path, capsys):
    (tmp_path / "broken.py").write_text("def model(:\n")
    (tmp_path / "fine.py").write_text("number = 3\n")
    with pytest.raises(SystemExit) as stopped:
        main([word.format(folder=tmp_path) for word in mistake.split()])
    assert stopped.value.code == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("rkadjoint: error: ")
