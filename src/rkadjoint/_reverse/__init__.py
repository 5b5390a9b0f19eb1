"""The reverse sweep over a trajectory."""
