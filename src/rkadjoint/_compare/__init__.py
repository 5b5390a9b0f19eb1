"""Comparing backends and modes on one model, from Python and from the shell."""
