"""Short searches at a small χ, to choose between starts."""

import sys
from collections.abc import Callable
from dataclasses import dataclass

from tnexci.errors import ConvergenceError
from tnexci.ground.objective import Objective, Point
from tnexci.ground.options import SearchOptions
from tnexci.ground.search import Search, Stage, descend
from tnexci.ground.space import Space
from tnexci.ground.start import Start
from tnexci.models.model import Model
from tnexci.tensor.memory import bond_dimension

_TOLERANCE = 3e-4


@dataclass(frozen=True)
class Trials:
    model: Model
    options: SearchOptions
    objective: Callable[[Space], Objective]
    show: Callable[[Point], None]

    def chi(self, bond: int) -> int:
        return min(self.options.chi, 2 * bond**2)

    def run(self, start: Start, steps: int = 40) -> Point | None:
        """Where the search from this start has got to, or None if it cannot be contracted.

        The user's `max_steps` does not cut it short, since more steps later could not undo a
        wrong choice.
        """
        bond = bond_dimension(start.space.template)
        plan = [Stage(self.chi(bond), _TOLERANCE, steps)]
        if bond == 2 and start.is_fresh:
            plan.insert(0, Stage(self.chi(bond), 3e-3, 15, ends_with_kick=True))
        search, objective, last = Search(start.vector), self.objective(start.space), None
        try:
            for last in descend(search, objective, plan, sys.maxsize, self.options.seed):
                self.show(last)
        except ConvergenceError:
            pass  # another start may do, or the larger χ of the search proper
        return last
