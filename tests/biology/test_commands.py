"""The subcommands `simulate` and `fit`, and the script that runs the suites."""

import csv
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rkadjoint import petab
from rkadjoint._command import main
from sbml_files import TABLES, write_problem


@pytest.fixture
def folder(tmp_path, monkeypatch):
    header, first, *others = TABLES["measurements"].splitlines()
    write_problem(tmp_path, measurements="\n".join([f"{header}|note", f"{first}|=1+1", *others]))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_simulate(folder, capsys):
    command = ["simulate", "model.xml", "--until", "2", "--steps", "4", "--set", "k=0.5"]
    assert main(command) == 0
    printed = capsys.readouterr().out
    times, a, b = np.loadtxt(printed.splitlines(), delimiter=",", skiprows=1).T
    assert printed.startswith("time,A,B\n") and list(times) == [0, 0.5, 1, 1.5, 2]
    assert_allclose([a, 1 - b], [np.exp(-times / 2)] * 2, rtol=1e-7)
    assert main([*command, "--output", "run.csv", "--plot", "run.png"]) == 0
    assert (folder / "run.csv").read_text() == printed
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")


def test_fit(folder, capsys):
    outputs = "--estimates best.tsv --simulations fitted.tsv --plot fit.png --plot-starts all.svg"
    assert main(["fit", "problem.yaml", "--starts", "2", "--seed", "0", *outputs.split()]) == 0
    printed = capsys.readouterr()
    assert "gain" in printed.out and "/2 [" in printed.err
    assert (folder / "fit.png").exists() and (folder / "all.svg").exists()
    with (folder / "fitted.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    # The two measurements at time 1 have the ratio 3 in the model, and the third is met exactly.
    assert_allclose([float(row["simulation"]) for row in rows], [0.85, 2.55, 1.5], rtol=1e-4)
    assert rows[0]["note"] == "'=1+1" and "measurement" not in rows[0]
    (folder / "best.tsv").replace(folder / "parameters.tsv")
    refitted = petab.load("problem.yaml")
    assert_allclose(refitted.simulations(refitted.nominal), [0.85, 2.55, 1.5], rtol=1e-4)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate model.xml --output ./model.xml", "is an input"),
        ("fit problem.yaml --estimates parameters.tsv", "is an input"),
        ("fit problem.yaml --simulations link.tsv", "is an input"),
        ("fit problem.yaml --estimates a.tsv --simulations a.tsv", "two outputs"),
        ("fit problem.yaml --plot nowhere/a.png", "folder that exists"),
        ("simulate model.xml --set q=1", "'q' is not among"),
        ("simulate model.xml --show q", "not a symbol"),
        ("simulate absent.xml", "absent.xml"),
    ],
)
def test_a_mistake_changes_no_file(folder, capsys, command, message):
    (folder / "link.tsv").hardlink_to(folder / "measurements.tsv")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_script_of_the_suites_tells_right_from_wrong(folder, capsys):
    settings = "start: 0\nduration: 1\nsteps: 1\nvariables: A\nabsolute: 1e-6\nrelative: 1e-4\n"
    for name, last in {"00001": np.exp(-1), "00002": 0.37}.items():
        case = folder / name
        case.mkdir()
        (case / f"{name}-sbml-l3v2.xml").write_text((folder / "model.xml").read_text())
        (case / f"{name}-settings.txt").write_text(f"{settings}amount: A\nconcentration:\n")
        (case / f"{name}-results.csv").write_text(f"time,A\n0,1\n1,{last}\n")
    script = runpy.run_path(str(Path(__file__).with_name("suites.py")))
    assert script["main"]([str(folder)]) == 1
    assert capsys.readouterr().out.endswith("1 passed, 1 wrong\n")
