"""What the core and a backend know of each other. `rkadjoint.backend` publishes it."""
