"""What is asked of the way to a tolerance, and when it must stop short."""

import math
import time
from typing import NamedTuple

from basix_pyramid.poisson._error_estimate import Step
from basix_pyramid.poisson._goals import Goal

#: The default of `max_dofs`, unless the first step has a good part of it.
_MOST_DOFS = 2_000_000
#: With no limits given, the loop ends after a tenth of those, if at its rate they would miss the
#: tolerance by this factor.
_HOPELESS = 10.0
#: It ends too if so many steps, or so many times the DOFs, leave over this share of the error.
_PATIENCE = 10
_STALLED = 0.8
#: A DOF of the next step is taken to need so many times as long as one of the last.
_SLOWDOWN = 2.0
#: Any step takes as long as one with so many DOFs.
_OVERHEAD = 10_000


class Demand(NamedTuple):
    """A tolerance, and the limits on the way to it.

    Attributes:
        tolerance: The goal's relative error to get below.
        goal: The goal.
        max_dofs: The most DOFs of a step after the first, or None for the default.
        deadline: The `time.perf_counter` by which to end.
        start: The `time.perf_counter` at which the seconds start.
    """

    tolerance: float
    goal: Goal
    max_dofs: int | None
    deadline: float
    start: float

    def why_hopeless(self, steps: list[Step]) -> str | None:
        """Return why some steps should have no successor, if so."""
        first, last, most = steps[0], steps[-1], self._most_dofs(steps)
        gained = 0
        for number, step in enumerate(steps):
            gained = number if step.error < _STALLED * steps[gained].error else gained
        idle = len(steps) - 1 - gained
        if idle >= _PATIENCE or (idle > 2 and last.dofs > _PATIENCE * steps[gained].dofs):
            return "it has stopped falling, as where a function jumps, or at a layer: try --grade"
        is_unbounded = self.max_dofs is None and self.deadline == math.inf
        if is_unbounded and last.dofs > max(most / 10, 2 * first.dofs):
            rate = math.log(last.error / first.error) / math.log(last.dofs / first.dofs)
            if last.error * (most / last.dofs) ** rate > _HOPELESS * self.tolerance:
                return f"at this rate it needs far over {most:,} DOFs: give --max-dofs to go on"
        return None

    def affordable(self, steps: list[Step]) -> tuple[float, str]:
        """Return the most DOFs that the next step may have, and why, by this rank's clock."""
        *before, last = steps
        taken = last.seconds - (before[-1].seconds if before else 0)
        speed = max(last.dofs, _OVERHEAD) / taken / _SLOWDOWN
        in_time = speed * (self.deadline - time.perf_counter())
        if (dofs := self._most_dofs(steps)) < in_time:
            return dofs, f"another step would take over {dofs:,} DOFs"
        return in_time, "another step would take more time than is left"

    def _most_dofs(self, steps: list[Step]) -> int:
        return self.max_dofs or max(_MOST_DOFS, 30 * steps[0].dofs)
