"""How a solve ended."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mpecdemand.solver.ipopt import Iteration
from mpecdemand.solver.optimality import Point


@dataclass
class Outcome:
    """`curvature` is the least eigenvalue of the Hessian along the active constraints, where it was checked."""

    point: Point
    status: str
    converged: bool
    solver: str
    formulation: str
    curvature: float = np.nan
    conflict: str = ""  # Which restrictions cannot hold together.
    histories: list[list[Iteration]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    search_notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def iterations(self) -> list[int]:
        return [history[-1].number for history in self.histories if history]

    def after(self, earlier: "Outcome") -> "Outcome":
        """This outcome, with the record of the solves before it."""
        self.histories[:0], self.notes = earlier.histories, list(dict.fromkeys([*earlier.notes, *self.notes]))
        if "minima" not in self.tables:
            self.search_notes = earlier.search_notes
        self.tables = earlier.tables | self.tables
        return self
