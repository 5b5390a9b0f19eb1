"""Joining the paths through a model's `if`s where they meet again.

Ten independent `if`s make 1,024 paths, but only 20 branches. To record each branch once, the
model's code is rewritten so that each `if` is a small function of its own, a *piece* (`source.py`).
A piece is run once for each of its own paths. What those leave in the variables and the arrays is
merged by `select` (`snapshot.py`), and the model goes on from there along one path.
"""
