"""The elementary functions, for SIMD vectors of doubles and for singles.

Each is within 4 units in the last place over its whole range, and has the C library's values at
zeros, infinities and NaN. What it gives in one slot never depends on the others.
"""
