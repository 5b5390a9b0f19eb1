"""The recording of a function: its tape, the paths through it, and NumPy's recorder."""
