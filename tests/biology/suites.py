"""Run the SBML Test Suite or the PEtab test suite from a folder, and list what does not pass.

    python tests/biology/suites.py FOLDER [CASE ...]

FOLDER holds a folder for each case, as `cases/semantic` and `petabtests/cases/v1.0.0/sbml` do in
the suites' repositories. The exit status is 1 if a case is wrong or fails. One that is refused by
name is only listed.
"""

import argparse
import csv
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import yaml

import rkadjoint.petab
import rkadjoint.sbml


def sbml_error(folder):
    """Return the largest error of a case of the SBML Test Suite, as a share of its tolerance."""
    model = rkadjoint.sbml.load(max(folder.glob("*-sbml-l[23]v?.xml")))
    lines = (folder / f"{folder.name}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    listed = {key: value.replace(",", " ").split() for key, value in settings.items()}
    expected = np.loadtxt(folder / f"{folder.name}-results.csv", delimiter=",", skiprows=1, ndmin=2)
    steps = int(settings["steps"])
    times = float(settings["start"]) + float(settings["duration"]) * np.arange(steps + 1) / steps
    run = model.simulate(times)
    columns = dict(run)
    for key, values in (("amount", run.amounts), ("concentration", run.concentrations)):
        columns |= {name: values[name] for name in listed[key] if name in values}
    found = np.transpose([columns[name] for name in listed["variables"]])
    expected = expected[:, 1:]
    differs = (found != expected) & ~(np.isnan(found) & np.isnan(expected))
    allowed = float(settings["absolute"]) + float(settings["relative"]) * np.abs(expected[differs])
    return np.max(np.abs(found[differs] - expected[differs]) / allowed, initial=0)


def petab_error(folder):
    """Return the largest error of a case of the PEtab test suite, as a share of its tolerance."""
    problem = rkadjoint.petab.load(folder / f"_{folder.name}.yaml")
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    with (folder / solution["simulation_files"][0]).open() as file:
        expected = [float(row["simulation"]) for row in csv.DictReader(file, delimiter="\t")]
    x = problem.nominal
    errors = [
        abs(problem.nll(x) + solution["llh"]) / solution["tol_llh"],
        abs(np.sum(problem.residuals(x) ** 2) - solution["chi2"]) / solution["tol_chi2"],
        *np.abs(problem.simulations(x) - expected) / solution["tol_simulations"],
    ]
    return np.max(errors)


def outcome(folder):
    """Return "passed", "refused", "wrong" or "failed", and the reason."""
    is_petab = (folder / f"_{folder.name}.yaml").exists()
    try:
        error = petab_error(folder) if is_petab else sbml_error(folder)
    except rkadjoint.sbml.UnsupportedError as refusal:
        return "refused", str(refusal)
    except Exception as failure:
        return "failed", f"{type(failure).__name__}: {failure}"
    return "passed" if error <= 1 else "wrong", f"the error is {error:.3g} times the tolerance"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="by default, all of them")
    arguments = parser.parse_args(argv)
    names = arguments.cases or sorted(x.name for x in arguments.folder.glob("[0-9]*/"))
    if not names:
        parser.error(f"{arguments.folder} has no folders of cases.")
    tally = Counter()
    for name in names:
        verdict, reason = outcome(arguments.folder / name)
        tally[verdict] += 1
        if verdict != "passed":
            print(f"{name} {verdict}: {reason}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in tally.items()))
    return int(tally["wrong"] + tally["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
