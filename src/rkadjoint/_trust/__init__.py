"""How far results can be trusted: the default check of derivatives, and global error control.

All of it rests on one comparison: the same computation, repeated with tighter tolerances.
"""
