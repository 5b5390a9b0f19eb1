"""How the core loops, branches and stores: plain Python, unless a backend compiles the solver.

| file | what a backend does with it |
|---|---|
| `host.py` | A compiling backend overrides it: times and counters become traced values. |
| `control_flow.py` | A compiling backend overrides it: loops and branches. |
| `storage.py` | A compiling backend overrides it: buffers that a loop updates in place. |
| `tuning.py` | Any backend may override it. It changes only the speed. |
"""

from rkadjoint._contract.linear_solver import finite_part
from rkadjoint._contract.loops.loops import Loops
from rkadjoint._contract.loops.storage import Buffer

__all__ = ["Buffer", "Loops", "finite_part"]
