"""Every limit and threshold of autograd's engine, with its reason and what happens past it.

Other modules read these as `policy.NAME` at the time of use, so a test can move one.
"""

DEEPEST_CLOSURE = 12
"""How many references deep a traced value is looked for in what a model closes over, since the
search would otherwise wander through whole libraries. One that lies deeper is not differentiated in
silence: it turns up in the model's result, which is an error."""

DEEPEST_STORED = 6
"""How many references deep a traced value is looked for in what a model stores. One that lies
deeper is still an error if it is used after the call that made it."""

PLAN_EINSUM_ABOVE = 20_000
"""The number of elements from which an `einsum` over lanes repays the search for matrix products
in it. A smaller one is summed term by term."""

CACHED_FUNCTIONS = 1024
"""How many functions keep their differentiable version, and how many code objects their list of
names. Past it the oldest are made again when they are needed."""

DIFFERENCE_POWER = 1 / 3
"""A central difference moves a number by this power of the rounding error, times its size. That
balances rounding against curvature, and leaves about two thirds of the digits."""

LEAST_DIFFERENCE = 0.01
"""The least change in a model's result, as a share of the change that such a step usually makes.
A smaller change may be mostly rounding, so the step grows, up to that for a size of 1."""

STEP_GROWTH = 100
"""The factor by which such a step grows each time. It costs two more calls of the model."""

SAME_RESULT_POWER = 1 / 2
"""Two results of a model count as the same if they differ by less than this power of the rounding
error, relative to the result and the state. Past it, a copy of the model is not trusted, and a
model that does not repeat itself is not differentiated."""
