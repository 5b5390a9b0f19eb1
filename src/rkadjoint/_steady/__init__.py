"""Steady and periodic states: integrate until the state is near one, then finish by Newton."""
