"""The core's own decisions about engines, modes and plans, each with its reason.

The limits of the native engine itself, which depend on what a recording holds, are in
`rkadjoint_native.policy`.
"""

from dataclasses import replace

import numpy as np

from rkadjoint._contract.engine import Engine
from rkadjoint._plan.arguments.call import CheckedCall, Outline
from rkadjoint._plan.arguments.options import rounded_up
from rkadjoint._problem.controllers import is_frozen
from rkadjoint._problem.options import Options
from rkadjoint._reverse.checkpoints.disk import Disk
from rkadjoint._reverse.checkpoints.store import affordable_room

LEAST_ROOM_FOR_FIXED_STEPS = 2**15
"""The fixed steps that one native program has room for. Past it there is one for each doubling."""

ROOM_PER_COMPONENT = 16
"""The bytes allowed for each component of a kept state, which may hold a cost's integrals too. A
state that is too large for so many to be kept gets room for fewer steps."""

COTANGENTS_PER_TANGENT = 2
"""How many lanes of the adjoint cost as much as one of the tangent, whose state is longer and is
not laid out for SIMD. `mode="auto"` weighs the inputs against the objectives by this."""

TANGENT_SURCHARGE = 6
"""What the tangent's second forward pass costs, in lanes of the adjoint. With no more objectives
than this, `mode="auto"` is the adjoint."""

LARGEST_EVENT_REPORTS = 2**20
"""The most numbers in a batch's room for `max_events` firings. Past it the batch first runs with
room for `FIRST_EVENT_ROOM`, and again with more if a member needs that."""

FIRST_EVENT_ROOM = 8
"""How many firings of each event such a batch has room for at first."""

EVENT_ROOM_GROWTH = 16
"""The factor by which that room grows. Each size is a program of its own, so there are few."""

MOST_PLANS = 512
"""How many plans are kept. Past it the oldest is dropped, and is made again if it is needed."""

LARGEST_KEPT = 1_000_000
"""The most operations and constants in the functions of all the kept plans, which hold on to their
code. Past it the oldest are dropped. A model that is larger by itself is planned in every call,
which costs little beside its solve."""


def reason_against_native(call: CheckedCall) -> str | None:
    """Why the native engine cannot take a call whatever its model does, or None if it may.

    The framework's engine runs such a call, and `engine="native"` raises with the reason.
    """
    # Machine code holds a state as real numbers, and only NumPy's recorder takes complex ones.
    if call.state.is_complex and call.adapter.xp is not np:
        return "the state is complex. Solve for its real and imaginary parts."
    # The model would have to round its results to half precision, as its framework does.
    if call.layout.is_narrow:
        return "the state is in half precision. Convert it to float32."
    # Machine code writes no files.
    if isinstance(call.options.checkpoints, Disk):
        return "checkpoints is a Disk. Give a number of states to keep in memory."
    # Such an object may keep state in Python from one step to the next.
    if not is_frozen(call.options.controller):
        return "controller is an object of your own. Give 'pi' or 'odeint'."
    return None


def options_on(engine: Engine, outline: Outline) -> Options:
    """The options of a call on one engine.

    Fixed steps never use up their default `max_steps`. Where room for more costs nothing, they get
    so much that a new number of them compiles no new program.
    """
    options = outline.options
    has_free_room = engine.name == "native" and not outline.adapter.registration.compiles_by_default
    if options.stepping == "adaptive" or outline.has_max_steps or not has_free_room:
        return options
    # Room for more states than fit the budget would make the sweep recompute them.
    state_bytes = ROOM_PER_COMPONENT * outline.layout.size
    room = affordable_room(LEAST_ROOM_FOR_FIXED_STEPS, state_bytes)
    if options.max_steps <= room:
        return replace(options, max_steps=room)
    # This is the power of two from `max_steps` on.
    return replace(options, max_steps=rounded_up(options.max_steps - 1, room))


def event_rooms(engine: Engine, outline: Outline) -> list[int]:
    """The numbers of firings of each event that a call makes room for, in one run after another.

    Only the native engine can repeat a solve unseen. Under a framework's compiler, the shapes of
    the results must be fixed before it is known how many firings there are.
    """
    numbers = outline.members * outline.max_events * outline.layout.size
    can_repeat = engine.name == "native" and not outline.adapter.registration.compiles_by_default
    rooms = []
    if (
        can_repeat
        and outline.has_events
        and outline.members > 1
        and numbers > LARGEST_EVENT_REPORTS
    ):
        room = FIRST_EVENT_ROOM
        while room < outline.max_events:
            rooms.append(room)
            room *= EVENT_ROOM_GROWTH
    return [*rooms, outline.max_events]
