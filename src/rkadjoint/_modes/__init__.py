"""The ways in which `sensitivities` can differentiate a set of objectives."""
