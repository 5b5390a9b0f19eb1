"""Runge-Kutta methods: their coefficients, one step, and the adjoint of that step."""
