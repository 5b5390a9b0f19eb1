"""Every limit and threshold of the native engine, with its reason and what happens past it.

Other modules read these as `policy.NAME` at the time of use, so a test can move a limit here and
try both of its sides on a small model. Facts about the machine, such as the size of a cache line,
stand beside the code that needs them.
"""

# Which engine runs

MOST_WORK = 1_000_000
"""The most operations on single numbers in a recording. The derivatives of so many take several
seconds to derive. Past it the framework's engine runs."""

MOST_BULK = 2**26
"""The most entries in all the large arrays of a recording, its weights included. Each has an id of
eight bytes while the model is recorded. Past it the framework's engine runs."""

MOST_ENTRIES = 500_000
"""The most separate operations in a recording, each of which Python has to record and to roll up.
Past it the framework's engine runs."""

MOST_BLOCKS = 20_000
"""The most blocks that are left when like operations have been rolled up, as of a recurrence in
which each needs the last. They are compiled one by one. Past it the framework's engine runs."""

MOST_PATHS = 1024
"""The most paths through a model's `if` statements that do not meet again, since the model is
called once for each. Past it the framework's engine runs, and warns of any jump."""

WORK_PER_OPERATION = 50_000
"""The operations on single numbers that machine code gets through while an eager framework starts
one of its own. A model in single precision with more products than this for each operation is left
to the framework's BLAS, unless the native engine was asked for by name."""

SOLVER_OPERATIONS = 10
"""The operations that the framework's engine adds to those of `f` at each stage. They count in
favour of machine code when `WORK_PER_OPERATION` is applied."""

LANES_AT_ONCE = 4
"""Roughly how many lanes cost as much as the first. With more lanes, the work that is set against
`WORK_PER_OPERATION` grows in proportion."""

# Which switches are located

MOST_KINKS = 128
"""The most kinks on the state that are located. With more, as in the flux limiters of a grid, most
steps would hold one and each matters little, so they are stepped over. Jumps are always located."""

MOST_NETWORK_KINKS = 32
"""The like for kinks that follow the product with a matrix, as the ReLUs of a network do."""

NARROWEST_LAYER = 8
"""The fewest rows with which a matrix counts as a layer of a network."""

MOST_SLIDING = 256
"""The most jumps on the state with which a model can slide along one. Sliding couples them all, and
fills the Jacobian. With more, a state that slides gives a warning or `Status.SLIDING`."""

# Telling jumps from kinks. A switch that is not shown to be a kink counts as a jump, so it is
# located, or the user is warned.

DEEPEST_SOLVED = 6
"""The most operations behind a comparison that are solved for the point at which it flips. A kink
that shows only further back counts as a jump."""

DEEPEST_EVALUATED = 16
"""The most operations behind a branch that are evaluated. What lies further back gets an arbitrary
value, and a kink that depends on its true one counts as a jump."""

LONGEST_EVALUATED = 64
"""The most entries of a table of computed numbers that are evaluated. Those of a longer one get
arbitrary values, and a kink that depends on their true ones counts as a jump."""

MOST_FOLLOWED = 64
"""The most operations through which a flip is followed to see it vanish. Past it, it is a jump."""

MOST_INSPECTED = 64
"""The most jumps that are found before all further switches on the time alone count as jumps
unseen. Each look takes half a millisecond, and a schedule may have thousands."""

NEGLIGIBLE_JUMP = 1e-8
"""The relative gap between two formulas in one number, as where a softplus turns into its
asymptote, that is not a jump. A larger gap is one, and so is any gap beside a parameter."""

WIDEST_GUARD = 1e-3
"""The widest band around a 0/0 that counts as a guard. The edges of a wider one are jumps."""

# How a model is recorded

FEW_PATHS = 16
"""The most paths along which a model is simply run. With more, they are joined where they meet
again, which needs the model's source and costs more for each `if`."""

LARGEST_SNAPSHOT = 5000
"""The most objects that an `if` may reach, all of which are saved to join its paths. Past it the
model goes on along each, and they count towards `MOST_PATHS`."""

FEWEST_REGROUPED = 8
"""The fewest switches on single numbers for which a graph's like operations are gathered into
blocks, so that what locates them compiles as loops. With fewer it stays as it was written."""

MOST_UNGROUPED = 600
"""The most blocks of a graph that stays as it was written, since straight-line code looks nothing
up in tables. With more, its like operations are gathered into blocks, which compile as loops."""

LARGEST_REGROUPED = 256
"""The most operations in a block that is gathered with others, as the rows of a grid are. A larger
one is worth a loop of its own."""

SHORTEST_CHAIN = 4
"""The fewest terms of a chain of additions that becomes one sum when a graph is regrouped. A
shorter chain stays as it is."""

LARGEST_LIFTED = 4096
"""The most entries of a closed-over array that is put on the tape whole. Of a larger one, only the
parts that the model uses are put there."""

LONGEST_COPIED = 1000
"""The most items of a container that is copied to keep a recording from changing it. A longer one
is a table or a log, and is shared: what the model appends to it is taken back afterwards."""

MOST_STAND_INS = 1024
"""The most functions of the libraries whose stand-ins are kept between recordings, and the most
lines of which it is remembered whether they are in a `try`. Past it the oldest are found again."""

SERIES_BELOW = 0.01
"""The size of argument below which `sinc` and `exprel` are their Taylor series. These are exact to
rounding there, while the derivatives of the quotients that hold past it are not."""

LARGEST_MULTIPLIED_POWER = 100
"""The largest whole power of a complex number that is multiplied out, as in NumPy. Past it the
power is the exponential of a logarithm."""

SMALLEST_PRODUCT = 64
"""The fewest terms of a matrix product that stays one operation. A smaller one is written out as
sums of single numbers, which stay in registers."""

LARGEST_ELIMINATED = 6
"""The most rows of a linear system whose elimination is written out, so that it stays in registers.
A larger one stays one operation, which calls LAPACK."""

LARGEST_RADIX = 16
"""The longest Fourier transform into which a longer one is split. Each is a matrix product."""

LARGEST_DIRECT_TRANSFORM = 256
"""The longest Fourier transform with no small factor that is one matrix product. A longer one is a
convolution, by transforms of a length that is a power of two."""

LARGE_ARRAY = 1024
"""The fewest entries of an operation that count towards `MOST_BULK`, and whose ids are kept as a
view. Those of a smaller one are listed, and count towards `MOST_WORK`."""

MOST_WITHOUT_ARRAYS = 250_000
"""The most operations on single numbers in a model that has no arrays unless it has a matrix
product. Single numbers compile to better loops for a stencil. Past it they take too long."""

MOST_PIECES = 16
"""The most arrays that are joined into one by a pass for each. With more, they are taken apart."""

LARGEST_LITERAL_EXPONENT = 4
"""The largest size of a whole or half exponent that is part of the code, which spares a call for
the power and another for its derivative. Any other is data, and compiles nothing if it changes."""

SPARSE_FROM = 64
"""The fewest entries of a constant matrix whose zeros are left out of its products. A smaller one
is multiplied in full, so that it compiles to the same code whatever its values."""

# Lanes, members and threads

FEW_LANES = 2
"""The most lanes that go through a kernel one after another, which spares compiling a kernel for
the error control alone. More lanes share SIMD vectors, which leaves none for a batch's members."""

DEAR_SHARE = 0.02
"""The share of divisions and library calls from which they outweigh the rest of a function. Past
it all lanes go in one group, since each group computes the function again."""

PRODUCT_SHARE = 2
"""The terms of long sums, for each other operation, from which a function is mostly matrix
products. Such a function gets `PRODUCT_VECTORS` of lanes at a time, and several threads."""

PRODUCT_VECTORS = 16
"""The SIMD vectors of lanes in one group, for a function that is mostly matrix products. With so
many, a matrix is used often enough for each time that it is read. Further lanes wait their turn."""

CACHED_NUMBERS = 2**11
"""The most numbers in one cotangent with all its lanes. A step keeps about a dozen cotangents,
which then stay in the processor's cache. Further lanes go in another group."""

LEAST_SHARED = 2**14
"""The fewest terms of long sums, over all its lanes, for which a thread is worth starting. With
less work, fewer threads share the lanes."""

LEAST_SHARED_VECTORS = 2**14
"""The fewest operations on SIMD vectors, in one product or one pass over arrays, that two threads
share: a few microseconds. Each further thread needs half as many again."""

SHARES_BEFORE_A_CREW = 256
"""The shares of such work that a run does alone, since starting threads costs as much as they take.
Past it the threads start, and help with the rest of the run."""

LARGEST_CREW = 16
"""The most threads that share one operation on arrays. They wait for each other without sleeping,
so more would cost more than they save."""

MOST_SIDE_BY_SIDE = 128
"""The most states, and terms of long sums, of a model whose members run side by side in SIMD
slots. A larger model fills the vectors by itself, so its members run one at a time."""

FEWEST_MEMBERS = 4
"""The fewest members, for each slot of each thread, that run side by side. With fewer, filling the
slots would leave threads idle, so they run one at a time."""

FEWEST_SLOTS = 4
"""The fewest members that run side by side. Where a SIMD register holds fewer, each value takes up
several, which still hides the time that one member waits for its results."""

IDLE_SHARE = 0.2
"""The idle steps of slots whose members have finished, for each busy step of any slot, that are put
up with. Past it those slots take new members. Members that are alike stay within it, and so start
and end together, which is cheaper."""

STEPS_PER_SHIFT = 4
"""Roughly how many steps it costs to give slots to new members. So many more may be idle in each
slot before that is done."""

COMPARE_ALL_UP_TO = 32
"""The longest sorted list in which members side by side search by comparing with every entry. In
a longer one they bisect."""

# The code of a kernel. None of these changes a result by more than rounding.

CODE_GENERATION_LEVEL = 1
"""LLVM's level of optimisation. Higher levels take longer to compile, and their code is no
quicker."""

MOST_UNROLLED = 3000
"""The most operations in straight-line code, which compiles in 30 microseconds for each. Past it
the largest blocks become loops."""

SHORTEST_LOOP = 12
"""The operations that are about as much code as a loop. A block of no more is always written
out."""

QUICKER_LOOP = 24
"""The fewest operations on arrays in memory for which a loop runs more quickly than straight-line
code. From here on such a block is a loop, even in a small kernel."""

UNROLLED_ROUNDS = 3
"""The most rounds of a loop that is little more code when it is written out, and whose arrays can
then stay in registers. A longer one stays a loop."""

UNROLLED_ELEMENTS = 4
"""The most rounds of a loop over single elements that are written out, so that its arrays can stay
in registers. A longer one stays a loop."""

LONGEST_INLINED = 130
"""The most instructions of a routine that is copied into each of its callers, where its arguments
can stay in registers. A longer one is compiled once, and called."""

PARTIAL_TOTALS = 8
"""The totals among which the solver's long sums are dealt out. It is the same on every processor,
and so is their rounding. A sum with fewer than two terms for each is taken in order."""

SMALLEST_BUNDLE = 3
"""The fewest like divisions or library calls in straight-line code that share a SIMD vector. Fewer
are computed one by one, since filling the vector would cost more than it saves."""

LONG_SUM = 8
"""The most terms of a sum that is written out. A longer one is a loop over its terms."""

LONGEST_FUSED_SUM = 24
"""The most terms of a sum that is written out in a loop because others of its block are short. If
any is longer, all the block's sums are loops over their terms."""

MOST_LENGTHS = 4
"""The most different lengths among a block's sums that each get a matrix product of their own.
With more, the sums are those of a sparse matrix, and their terms are looked up in tables."""

MOST_FUSED = 800
"""The most operations in all the formulas of one fused block, which bounds the size of its code.
With more, its operands go through memory."""

LONGEST_FORMULA = 100
"""The most operations in one fused formula. The loop of a longer one would run out of registers,
so its operands go through memory."""

MOST_READS = 1.3
"""How often a block's results may be read, on average, while each reader computes them anew. A
block that is read more often is computed once and stored."""

MOST_REPEATED = 4
"""The most loads and products that cost less than a further pass over memory. A formula of no more
is computed anew for up to twice this many readers, in spite of `MOST_READS`."""

SHORTEST_RUN = 4
"""The fewest evenly spaced positions that are worth a loop of their own. Shorter runs are looked
up in a table."""

LEAST_RUN_SHARE = 0.1
"""The least share of a block's entries that runs of one length must cover to get a loop of their
own. The rest are looked up in a table."""

LEAST_SAVING = 2
"""The least ratio of the entries of a cotangent matrix to those of its two thin factors, for which
it is kept as those. With a smaller saving it is multiplied out at each stage."""

MOST_DEFERRED_TERMS = 96
"""The most terms in each sum of a deferred matrix product, so that a tile's factors stay in the
nearest cache. When so many have gathered, they are multiplied out."""

LEAST_KEPT_RANK = 8
"""The fewest terms in each sum of a product that the forward pass keeps for the sweep. One with
fewer is quicker to compute again than to fetch."""

KEPT_FUNCTIONS = ("exp", "expm1", "log", "log1p", "tanh", "erf", "erfc", "sin", "cos")
"""The other operations on arrays whose results are kept. The rest are computed again."""

DEFERRED_STEPS = 9
"""How many steps wait to be pulled back to the parameters together, on the route that defers them.
A program sets room aside for them all. Further steps begin another round."""

# The linear systems of the stiff method

MOST_GROWTH = 1e4
"""By how much all that is subtracted from a row may exceed the row, with the planned pivots. Its
rounding errors grow as much. Past it the matrix is factorised again, with exchanges."""

KEEPS_PIVOT = 10.0
"""By how much another entry must then be larger than the planned pivot, since exchanges fill in the
factors. Past it the columns are exchanged."""

MOST_UNROLLED_LU = 700
"""The most entries and updates of factors whose code is a straight line. Past it the code is loops
over tables, which are some times slower and do not grow."""

MOST_SINGLE_UPDATES = 64
"""The most entries that a pivot updates if it is always eliminated singly. Dearer ones go in tiles,
unless they lead to a dense core that is less work."""

SMALLEST_TILE = 4
"""The fewest rows of a tile. It has more if a SIMD register holds more."""

DENSE_GAIN = 32
"""How many times quicker an update is in a tile or in LAPACK than by itself."""

DENSE_SHARE = 0.5
"""The share of its entries from which a matrix counts as dense, with no search for an order."""

SMALL_CORE = 40
"""The most unknowns of a core that counts as dense. A larger one is ordered for sparse tiles."""

LAPACK_FROM = 700
"""The fewest unknowns of a dense core that goes to LAPACK, which may use several threads. A smaller
one is quicker in tiles."""

HUB_LINKS = 10
"""The links of an unknown, over the square root of their number, from which it is simply ordered
last. A search that included it would take quadratic time."""

SOLVES_PER_FACTORISATION = 10
"""Roughly how often the factors of a step are used. It weighs the solves against the elimination
when an order is chosen."""

LANES_FOR_A_PULLBACK = 16
"""The tangents that must be saved for the long rows of a Jacobian to come from cotangents, which
need a kernel of their own. With a smaller saving all rows come from tangents."""

LARGEST_SEEDED = 6000
"""The most operations in all the tangents of a Jacobian that are written out with their seeds, so
that zeros drop out. Past it the tangents are the lanes of one kernel."""

SEEDED_TANGENTS = 2
"""The most work that may be left when they are written out, in tangents. With more, the Jacobian is
too dense for that to pay, and they are lanes too."""

TANGENTS_PER_CALL = 2
"""The tangents that together cost about one call of the function. It prices a Jacobian when the
automatic method weighs a stiff step against an explicit one."""

# Memory

LARGEST_LOCAL = 192
"""The most bytes, for each member, of a temporary that may be kept in registers. A larger one
would not fit, and goes in the arena."""

MOST_LOCAL_BYTES = 2**16
"""The most bytes of all those temporaries, since some end up on the stack of a thread that may have
little. Further ones go in the arena."""

LARGE_BYTES = 1024
"""The size from which it matters where an array is and how often it is copied. A temporary of this
size goes in the workspace, where its room is used again, and not in the arena."""

LEAST_BORROWED = 2**16
"""The fewest bytes of a workspace that is borrowed for the run. A smaller one is part of the
arena, which saves a call."""

HUGE_PAGES_FROM = 2**19
"""The bytes above which a workspace starts on a huge page, since small pages crowd each other out
of the caches. A smaller one would waste most of such a page."""

SPARE_WORKSPACES = 8
"""How many workspaces are kept between runs, since fresh pages are slow to touch. Further ones are
freed."""

LARGEST_SPARE = 64 * 2**20
"""The most bytes of a workspace that is kept between runs. A larger one is freed."""

LEAST_SPARE_BUFFER = 2**20
"""The fewest bytes of stored steps whose memory is kept for the next run. Less is simply freed,
since the C library keeps that by itself."""

LARGEST_SPARE_BUFFER = 300 * 2**20
"""The most such bytes, which is a little over what `checkpoints="auto"` may fill. More is freed."""

LEAST_MAPPED = 2**22
"""The fewest bytes of an arena that is mapped from the system and not cleared. Most of so large an
arena is room that is never touched, and so costs nothing."""

LEAST_OUTSIDE = 2**15
"""The fewest bytes of a result that the program writes straight into its own array. A smaller one
is quicker to copy out of the arena."""

LARGEST_BLOCK = 2**20
"""The most bytes that a kept plan holds on to, so that its next run need not allocate them. Past it
each run gets new memory, which costs little beside filling so much."""

LEAST_SHARED_SECONDS = 3e-4
"""The least work for which a batch starts threads, judged by the program's last run. A thread takes
about half of this to start. A shorter batch runs on the caller's thread alone."""

WORK_PER_ITEM = 20_000
"""The operations on single numbers whose graphs take some megabytes. In a cache, a model counts as
one more item for each so many, and the items that were used least recently are dropped."""

BULK_PER_OPERATION = 50
"""The entries of large arrays that count there as one operation on single numbers."""

MOST_GRAPHS = 512
"""The most recorded graphs that are kept, with their kernels. One that was dropped is derived and
compiled again."""

MOST_PROGRAMS = 256
"""The most programs that are kept in memory. One that was dropped is compiled again."""

MOST_ARRAY_ROUTINES = 512
"""The most routines for products and passes over arrays that are kept. One that was dropped is
compiled again."""

# The cache on disk

DISK_BYTES = 256 * 2**20
"""The most bytes in the cache folder, which are some thousands of small programs. Past it, the
entries that were used least recently are deleted, and are compiled again if they are needed."""

DISK_STEPS = 16
"""Into how many steps that size is divided. Listing the folder is slow, so a process makes room for
one step at a time. Each further process that is writing can exceed the size by a step, until the
next listing. An entry that is larger than a step is not kept."""

# Interrupts

WORK_BETWEEN_SIGNALS = 20_000_000
"""The operations between two looks for a signal, such as Ctrl-C: some tens of milliseconds. A look
needs Python's lock, so it must be rare."""

WORK_PER_ROUND = 100
"""The operations that a round of one of the solver's loops counts for, beside its kernels."""

LOOKS_OF_GRACE = 40
"""For how many such looks a solve on one of XLA's threads goes on after Ctrl-C: about a second.
Python may already hold its result, which is lost if the solve is ended. After them it is ended."""
