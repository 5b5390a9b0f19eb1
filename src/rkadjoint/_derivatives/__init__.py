"""The solve as a differentiable map, to second order, in a form frameworks can register."""
