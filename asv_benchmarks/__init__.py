"""Benchmarks: the asv suite, the table of ratios to peers, and the figures of the manual."""
