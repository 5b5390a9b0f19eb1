"""A solve as an operation whose derivatives a framework can ask for."""
