"""The core's own decisions about engines, modes and plans, each with its reason.

The limits of the native engine itself, which depend on what a recording holds, are in
`rkadjoint_native.policy`.
"""

from dataclasses import replace

import numpy as np

from rkadjoint._contract.engine import Engine
from rkadjoint._forward.ivp import MOST_STEPS_FOR_SWITCHES
from rkadjoint._plan.arguments.call import CheckedCall, Outline
from rkadjoint._plan.arguments.options import rounded_up
from rkadjoint._problem.controllers import is_frozen
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.options import Options
from rkadjoint._reverse.checkpoints.disk import Disk
from rkadjoint._reverse.checkpoints.store import step_thresholds

ENDLESS_ROOM = 2**30
"""The steps that a native program has room for, if it copes with any number. Past it there is a
program for each doubling."""

COTANGENTS_PER_TANGENT = 2
"""How many lanes of the adjoint cost as much as one of the tangent, whose state is longer and is
not laid out for SIMD. `mode="auto"` weighs the inputs against the objectives by this."""

TANGENT_SURCHARGE = 6
"""What the tangent's second forward pass costs, in lanes of the adjoint. With no more objectives
than this, `mode="auto"` is the adjoint."""

FEW_TANGENTS = 8
"""The most inputs by which `mode="auto"` takes the tangent of `cost="ys"` on the native engine,
however few the outputs. It is about as quick, and one program serves any number of them."""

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


def options_on(engine: Engine, outline: Outline, ode: Ode) -> Options:
    """The options of a call on one engine."""
    options = outline.options
    steps = ode.steps_allowed(options.max_steps)
    options = replace(options, max_steps=steps, step_room=steps)
    if ode.events.switches is None:
        options = replace(options, steps_per_switch=0)
    # Under a framework's compiler all results are padded, and stored steps would fill the room.
    is_padded = outline.adapter.registration.compiles_by_default
    if engine.name != "native" or (is_padded and outline.dense_output):
        return options
    room = _free_room(options, ode, outline.real.itemsize)
    return replace(options, step_room=room, is_grid_tallied=is_padded)


def _free_room(options: Options, ode: Ode, itemsize: int) -> int:
    """The most steps that a native program can have room for, with no more code than it needs.

    So a new `max_steps`, whose default follows the counts, seldom needs a new program.
    """
    for_switches = 0 if ode.events.switches is None else MOST_STEPS_FOR_SWITCHES
    rooms = [steps - for_switches for steps in step_thresholds(options, ode.size * itemsize)]
    # A number of fixed steps that are all to be kept is refused if they would not fit into memory.
    if options.stepping == "adaptive" or options.checkpoints not in ("stages", "steps"):
        rooms.append(ENDLESS_ROOM)
    ample = (room for room in rooms if room >= options.max_steps)
    return min(ample, default=rounded_up(options.max_steps - 1, 1))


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
