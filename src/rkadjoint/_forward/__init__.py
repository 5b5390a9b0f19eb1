"""The forward pass: where steps go, which are accepted, and why a run failed."""
