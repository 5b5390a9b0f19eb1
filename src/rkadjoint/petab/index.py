"""The YAML file that lists the files of a problem."""

from pathlib import Path
from typing import Any, NamedTuple

import yaml

from rkadjoint.sbml.files import UnsupportedError, read_text, refuse_url

MOST_CHARACTERS = 100_000
MOST_NESTING = 20


class ProblemFiles(NamedTuple):
    """The files of a problem. Those of the visualisation are not read."""

    model: Path
    parameters: list[Path]
    conditions: list[Path]
    observables: list[Path]
    measurements: list[Path]
    visualisations: list[Path]


def read_index(path: Path) -> ProblemFiles:
    """Return the files that a problem's YAML file lists."""
    index = _read_yaml(path)
    if not isinstance(index, dict) or not isinstance(index.get("format_version"), str):
        raise ValueError(f"{path} has no format_version. Give the YAML file of a PEtab problem.")
    if index["format_version"].partition(".")[0] != "1":
        raise UnsupportedError(
            f"{path}: PEtab version {index['format_version']} is not supported, only version 1."
        )
    if index.get("extensions"):
        raise UnsupportedError(f"{path}: extensions of PEtab are not supported.")
    problems = index.get("problems")
    if not isinstance(problems, list) or not problems or not isinstance(problems[0], dict):
        raise ValueError(f"{path}: problems must be a list with an entry that names the files.")
    problem = problems[0]
    if problem.get("mapping_files"):
        raise UnsupportedError(f"{path}: mapping_files, of PEtab version 2, are not supported.")
    models = _listed(path, problem, "sbml_files")
    if len(problems) > 1 or len(models) > 1:
        raise UnsupportedError(f"{path}: several problems or models at once are not supported.")
    has_plots = bool(problem.get("visualization_files"))
    return ProblemFiles(
        models[0],
        _listed(path, index, "parameter_file"),
        _listed(path, problem, "condition_files"),
        _listed(path, problem, "observable_files"),
        _listed(path, problem, "measurement_files"),
        _listed(path, problem, "visualization_files") if has_plots else [],
    )


def _read_yaml(path: Path) -> Any:
    """Return the lists, dicts and strings of a file. No tag or alias in it has any effect."""
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"{path} is too large. The limit is {MOST_CHARACTERS:,} characters.")
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MOST_NESTING:
                raise ValueError(f"{path} is nested too deeply. The limit is {MOST_NESTING}.")
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None


def _listed(path: Path, entries: dict[str, Any], key: str) -> list[Path]:
    names = entries.get(key)
    if not isinstance(names, list):
        names = [names]
    if not names or not all(isinstance(name, str) and name for name in names):
        raise ValueError(f"{path}: {key} must name a file, or a list of files.")
    for name in names:
        refuse_url(name)
    return [path.parent / name.strip().replace("\\", "/") for name in names]
