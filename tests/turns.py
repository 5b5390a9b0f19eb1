"""For a slow test that is marked `in_turns`, the backends share out its cases.

Every case still runs on some backends, and every backend on some cases. `--every-combination` runs
them all.
"""

from collections import defaultdict

BACKEND_FIXTURES = ("backend", "eager", "every_engine", "route")


def left_out(items):
    tests = defaultdict(lambda: defaultdict(list))
    for item in items:
        if item.get_closest_marker("in_turns"):
            params = item.callspec.params
            case = tuple(id(x) for name, x in params.items() if name not in BACKEND_FIXTURES)
            tests[item.function][case].append(item)
    for cases in tests.values():
        for i, on_each_backend in enumerate(cases.values()):
            shares = min(len(cases), len(on_each_backend), 3)
            yield from (item for j, item in enumerate(on_each_backend) if (i + j) % shares)
