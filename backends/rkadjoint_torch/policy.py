"""Every limit and threshold of PyTorch's backend, with its reason and what happens past it.

Other modules read these as `policy.NAME` at the time of use, so a test can move a limit here and
try both of its sides on a small model.
"""

# Which engine runs

MOST_NUMBERS = 4_000_000
"""The most numbers in the state and the parameters of a model that is offered to the native engine.
With more, both engines spend their time in matrix products, and ours takes long to start. Past it
PyTorch's engine runs, with no attempt at a recording, unless the native one was asked for."""

MOST_CONVOLVED = 125_000
"""The same for a model with a convolution, for which PyTorch has kernels of its own."""

WORK_PER_OPERATION = 25_000
"""The operations on single numbers that machine code gets through while PyTorch starts one of its
own. A model in single precision with more irregular work than this for each operation is left to
PyTorch's engine, unless the native engine was asked for by name."""

ENSEMBLE_WORK_PER_OPERATION = 30_000
"""The same measure for an ensemble, in which PyTorch starts one operation for all the members. With
more work than this for each operation, over all members, PyTorch's engine runs."""

ARRAY_SPEEDUP = 20
"""The entries of arrays, and terms of matrix products, that count there as one such operation."""

ENSEMBLE_SOLVER_OPERATIONS = 20
"""The operations that PyTorch's ensemble adds to those of `f` at each stage. They count in favour
of machine code when `ENSEMBLE_WORK_PER_OPERATION` is applied."""

# Recording

LARGEST_LIFTED = 4096
"""The most entries in a tensor that a model makes and that goes on the tape at once. A larger one
stays real, and only the parts that are used go on the tape. A model that writes into it is left to
PyTorch's engine."""

KEPT_RESULT_TYPES = 4096
"""The most kinds of call for which the recorder remembers the dtype and layout of PyTorch's result.
Past it they are all forgotten, and PyTorch is asked again."""

# Noticing what a model changes

LARGEST_COPIED = 2**16
"""The most entries in a closed-over tensor that is compared with a copy after a call, since batch
norm writes without raising a tensor's version. In a larger tensor only the writes that do raise it
are seen, and the recorder sees those to a larger parameter when it records them."""

MOST_WITNESSES = 16
"""The most calls of the forward pass that are kept, to tell later whether the model has changed.
Each costs one more call in that check. Past it every second one is dropped."""

MOST_WITNESSED_NUMBERS = 2**18
"""The most numbers in the states of those calls, which bounds their memory. Past it every second
one is dropped, but one always stays."""

# Storage on PyTorch's engine

LONGEST_SHORT_ROW = 4096
"""The most entries in a stage for which summing all the stages, zeros included, is quicker than
slicing some out. Past it only the stages with a weight are summed."""

HUGE_PAGE_BYTES = 2**22
"""The size from which NumPy asks for huge pages, which are far quicker to touch at first. From this
size on, a buffer on the CPU takes its memory from NumPy."""

KEPT_KERNELS = 32
"""The most kernels that `compile=True` keeps for one dtype and device. Past it the one that was
used least recently is dropped, and is compiled again if it is needed."""

LOCKSTEP_DEFERRED_STEPS = 9
"""The steps of an ensemble that wait to be pulled back to the parameters together. Each holds
stages for all the members, so they are few. Past it they are pulled back, and others wait."""

FIRST_SHELF_CAPACITY = 16
"""The items for which an ensemble's storage has room at first. Past it the room is doubled."""

# The stand-ins for torchdiffeq

ADJOINT_CHECKPOINTS = 16
"""The states that `odeint_adjoint` keeps. Up to 150 steps then cost one more call of `func` for
each stage. Past that some steps are repeated more than once."""

ADJOINT_SPARE_BYTES = 128 * 2**20
"""The memory in which `odeint_adjoint` keeps the graphs of its first steps, so that a short solve
is not repeated at all. Steps past it are repeated in the backward pass."""

LARGEST_PADDED_STATE = 1024
"""The largest state for which lists of times are lengthened to a power of two, so that series of
about one length share their machine code. Past it the extra outputs would cost more than that
saves, and the times are passed as they are."""

SHORTEST_PADDED_TIMES = 16
"""The length to which a shorter list of times is padded, so that all short series share code."""

MOST_TIME_ROUNDINGS = 16
"""How far single precision may move an output time, in roundings of the span. Past it the solve is
done in double precision, on a device that has it."""

MOST_STEPS_COUNTED_IN_SINGLE = 2048
"""The most fixed steps for which single precision resolves the fraction of a step. Past it the
solve is done in double precision, on a device that has it."""

HALF_PRECISION_SHARE = 1 / 8
"""The least `rtol` for a slope in half precision, as a share of its rounding. Below it noise would
choose the steps, so a smaller `rtol` is raised to it."""

EVENT_SPAN_GROWTH = 16
"""How many times longer than the last each span is in which `odeint_event` seeks its event. A span
far longer than the solution needs would blur the times near its start."""

MOST_FIXED_STEPS_TO_EVENT = 20_000
"""The most fixed steps in which an event is sought, as in torchdiffeq. Past it the call fails."""
