"""Recording a model written for NumPy, SciPy or autograd, for the native engine."""

from rkadjoint_autograd._recorder.recorder import NumpyRecorder

__all__ = ["NumpyRecorder"]
