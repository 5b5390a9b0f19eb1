"""From checked arguments to an operation on an engine, and from its arrays to the results."""
