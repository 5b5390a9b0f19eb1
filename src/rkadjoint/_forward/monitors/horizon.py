"""The monitor that ends a repeated forward pass once it is past all the outputs that matter."""

from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import ForwardPass, Monitor, Trial
from rkadjoint._forward.step_size import RUNNING, Search
from rkadjoint._results import Status
from rkadjoint._typing import Array, Scalar


class Horizon(Monitor[None]):
    """A monitor that ends the solve with the first step beyond `ivp.horizon`.

    The steps up to there are those of the whole solve. The later outputs count as not reached.
    """

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        return ivp.horizon is not None

    def begin(self, y: Array) -> None:
        return None

    def review(
        self, notes: None, trial: Trial, kept: Scalar, search: Search
    ) -> tuple[None, Search]:
        is_past = kept & (trial.s_next > self.ivp.horizon) & (search.status == RUNNING)
        status = self.loops.scalars.where(is_past, Status.TIME_LIMIT.value, search.status)
        return None, search._replace(status=status)
