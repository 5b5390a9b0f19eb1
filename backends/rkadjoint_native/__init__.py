"""rkadjoint's native engine: it compiles a recorded model and the solver to machine code.

`engine=` chooses it. The names here are for a backend that adds a recorder of its own.
"""

from rkadjoint_native._engine import NativeEngine, Recorder
from rkadjoint_native._operation import Compiled
from rkadjoint_native._program.xla import XlaProgram
from rkadjoint_native._record.emulation.arrays import EmulatedArray
from rkadjoint_native._record.emulation.class_like import class_like
from rkadjoint_native._record.emulation.libraries import Emulation
from rkadjoint_native._record.emulation.primitives import Primitives
from rkadjoint_native._record.emulation.sandbox import Sandbox
from rkadjoint_native._record.emulation.sparse import Sparse
from rkadjoint_native._record.joining.attempts import record_any_paths
from rkadjoint_native._record.numpy.recorder import NumpyRecorder
from rkadjoint_native._record.numpy.stand_ins import STAND_INS
from rkadjoint_native._record.numpy.trace import Trace
from rkadjoint_native._record.recorded import Recorded
from rkadjoint_native._record.sketch import Sketch
from rkadjoint_native._special import SPECIAL_SLOPES

__all__ = [
    "SPECIAL_SLOPES",
    "STAND_INS",
    "Compiled",
    "EmulatedArray",
    "Emulation",
    "NativeEngine",
    "NumpyRecorder",
    "Primitives",
    "Recorded",
    "Recorder",
    "Sandbox",
    "Sketch",
    "Sparse",
    "Trace",
    "XlaProgram",
    "class_like",
    "record_any_paths",
]
