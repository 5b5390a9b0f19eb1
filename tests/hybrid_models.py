"""Models with events, for every backend, and the figures of their closed forms."""

import json
from pathlib import Path

import rkadjoint as rka

CLOSED_FORMS = json.loads((Path(__file__).parent / "events/data/closed_forms.json").read_text())


def where(condition, a, b, like):
    return rka.namespace(like).where(condition, a + 0 * like, b + 0 * like)


def falling(t, y, p):
    return [y[1], -p[0]]


def height(t, y):
    return y[0]


def bounce(t, y, p):
    return [y[0], -p[1] * y[1]]


def heated(t, y, p):
    return [-p[0] * (y[0] - p[1]) + p[2] * y[1], 0 * y[1]]


def compartments(t, y, p):
    return [-(p[0] + p[1]) * y[0] + p[2] * y[1], p[1] * y[0] - p[2] * y[1]]


def slowing(t, y, p):
    return where(y > p[2], -p[0], -p[1], y)


def timing_the_top(t, y, p):
    return [y[1], -p[0], where(y[0] > p[1], 1.0, 0.0, y[0])]


def two_balls(t, y, p):
    return [y[1], -p[0], y[3], -p[0]]


BALL = falling, [rka.Event(height, bounce, direction=-1)]
MODELS = {
    "terminal_ground": (
        falling,
        [rka.Event(lambda t, y, p: y[0] - p[1], direction=-1, terminal=True)],
    ),
    "bouncing_ball": BALL,
    "thermostat": (
        heated,
        [
            rka.Event(lambda t, y, p: y[0] - p[4], lambda t, y: [y[0], 0.0], direction=1),
            rka.Event(lambda t, y, p: y[0] - p[3], lambda t, y: [y[0], 1.0], direction=-1),
        ],
    ),
    "pk_bolus": (
        compartments,
        [rka.Scheduled(lambda p: p[6:], lambda t, y, p, i: [y[0] + p[3 + i], y[1]])],
    ),
    "sign_switch": (slowing, [rka.Event(lambda t, y, p: y[0] - p[2])]),
    "two_crossings_in_one_step": (timing_the_top, [rka.Event(lambda t, y, p: y[0] - p[1])]),
    "two_events_in_one_step": (
        lambda t, y, p: p[0] + 0 * y,
        [rka.Event(lambda t, y, p, k=k: y[0] - p[k], direction=1, terminal=True) for k in (1, 2)],
    ),
    "simultaneous_commuting": (
        two_balls,
        [
            rka.Event(height, lambda t, y, p: [y[0], -p[1] * y[1], y[2], y[3]], direction=-1),
            rka.Event(
                lambda t, y: y[2], lambda t, y, p: [y[0], y[1], y[2], -p[2] * y[3]], direction=-1
            ),
        ],
    ),
    "simultaneous_ordered_AB": (
        lambda t, y, p: -p[0] * y,
        [
            rka.Scheduled(lambda p: p[3:4], lambda t, y, p, i: y + p[1]),
            rka.Scheduled(lambda p: p[4:], lambda t, y, p, i: p[2] * y),
        ],
    ),
    "zero_at_t0": (falling, [rka.Event(height, bounce)]),
}
