"""From the arguments of a call to a plan and its operands, and from its arrays to the results."""
