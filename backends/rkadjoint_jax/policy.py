"""Every limit and threshold of the JAX backend, with its reason and what happens past it.

None of them changes a result. Those of the native engine itself are in `rkadjoint_native.policy`.
"""

# Which engine is quicker. Past these, `engine="auto"` leaves a model to XLA.

WORK_PER_OPERATION = 400
"""The numbers that machine code gets through while XLA starts one operation.

A model with less work than this for each of its operations is native. One with more is native only
if it is plain arithmetic or has matrix products, as the next two decide.
"""

MOST_ARITHMETIC = 100_000
"""The operations on single numbers in plain arithmetic, or beside the arrays of a network. More
compile more slowly than in XLA."""

WORK_PER_CALL = 400
"""The arithmetic among which one `tanh`, `where` or the like does not matter.

With more of those, a model is not plain arithmetic, since XLA has the lead in them.
"""

LARGEST_TRIED = 50_000
"""The numbers in a model's arguments. With more, it goes to XLA without being recorded first."""

LARGEST_NETWORK = 4_000_000
"""The same for a model with a matrix product. With more, both engines spend their time in such."""

# What can be recorded. Past these, the native engine declines the model, and says why.

MOST_EQUATIONS = 50_000
"""The equations of a jaxpr, with its loops unrolled. So many take about a second to record."""

EXACT_FACTOR = 2**20
"""The largest constant by which an integer that varies may be multiplied.

Such an integer is held in a double, where this product is still exact.
"""

# Speed and memory on JAX's own engine

KEPT_PROGRAMS = 32
"""The compiled calls that are kept. Past this, the one least recently used is compiled again."""

BLOCK_BUDGET = 64 * 2**20
"""The bytes for the members of a `vmap` that run together. A larger batch runs block by block."""

DEFERRED_STEPS = 9
"""The steps that are pulled back to the parameters together. Small blocks stay in the cache."""

DEFERRED_BYTES = 4 * 2**20
"""The bytes of cotangents that are added at once. More blocks cost a compiled loop nothing."""

COMPARE_ALL_UP_TO = 256
"""The longest list that is searched by comparing with every entry. A longer one is bisected."""

LIBRARY_REDUCTION = 4096
"""The elements from which XLA hands a sum to a slow library. Such sums become products."""
