"""rkadjoint's native engine: it compiles a recorded model and the solver to machine code.

It has no public names. `engine=` chooses it.
"""
