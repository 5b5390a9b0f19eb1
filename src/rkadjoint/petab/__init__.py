"""Problems of parameter estimation in the PEtab format, version 1."""

try:
    import libsbml  # noqa: F401
    import yaml  # noqa: F401
except ImportError as error:
    raise ImportError(
        'Reading PEtab needs python-libsbml and PyYAML. Run pip install "rkadjoint[petab]".'
    ) from error

from rkadjoint.petab.problem import PetabProblem, load

__all__ = ["PetabProblem", "load"]
