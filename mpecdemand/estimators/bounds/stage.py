"""One solve of the bounds estimator: its inequalities at one iota, in the sample or in a resample."""

from dataclasses import dataclass

from mpecdemand.common.smooth import Smooth
from mpecdemand.estimators.bounds.inequalities import Inequalities
from mpecdemand.solver.program import Stage


@dataclass(frozen=True, kw_only=True)
class BoundsStage(Stage):
    """`means` gives each cube's mean of xi as a function of the parameters, and `inequalities` the limits on them."""

    iota: float
    inequalities: Inequalities
    means: Smooth

    @classmethod
    def of(cls, iota: float, inequalities: Inequalities, means: Smooth, is_new: bool = True) -> "BoundsStage":
        """Return the stage, with the numbers that the model's rows take from it."""
        data = {
            "demand": means,
            "weight": inequalities.weights,
            "floor": -inequalities.up,
            "ceiling": inequalities.down,
            "on_effect": -inequalities.effects.data,
        }
        return cls(data=data, identity=[iota], is_new=is_new, iota=iota, inequalities=inequalities, means=means)
