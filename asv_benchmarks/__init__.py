"""Benchmarks: the asv suite, the table of ratios to peers, and the figures of the manual."""

import os

# A first call is measured with its compilation, and nothing is left in the user's cache.
os.environ["RKADJOINT_CACHE_DIR"] = ""
