"""Models in the Systems Biology Markup Language, Levels 2 and 3."""

try:
    import libsbml  # noqa: F401
except ImportError as error:
    raise ImportError(
        'Reading SBML and PEtab needs python-libsbml. Run pip install "rkadjoint[petab]".'
    ) from error

from rkadjoint.sbml.files import UnsupportedError
from rkadjoint.sbml.model import SbmlModel, Simulation, load

__all__ = ["SbmlModel", "Simulation", "UnsupportedError", "load"]
