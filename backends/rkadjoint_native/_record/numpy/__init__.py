"""Stand-ins that record what NumPy's functions do to them, and a recorder of NumPy models."""
