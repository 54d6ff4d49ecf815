"""`Program`: a mathematical program from a paper, as a Pyomo model that its user may change.

The estimators, calibration and the decision models are all programs, and `solver.solve.solve_program` solves any of
them.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np
from pyomo.core import ConcreteModel, Expression, Objective, Suffix, minimize
from pyomo.core.expr import SumExpression

from mpecdemand.common.arrays import Array
from mpecdemand.common.parallel.tasks import Workers
from mpecdemand.common.smooth import Smooth
from mpecdemand.solver.components.declared import Declared
from mpecdemand.solver.components.definitions import Dependent
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.expressions import Coefficients


@dataclass(frozen=True)
class Unknown:
    """One of the few numbers that a program chooses, such as a parameter or a price. All else follows from them.

    `unit` is a change that matters about as much as a change of one in any other unknown's unit. `natural` holds the
    bounds that it has by its nature, so that any tighter ones are the user's. A size past `absurd` units means that a
    solve has run away.
    """

    name: str
    variable: Any
    unit: float = 1.0
    natural: tuple[float, float] = (-np.inf, np.inf)
    absurd: float = np.inf


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a program is solved, as its user chose.

    `starts` is a number of starting points, or "auto" for as many as the evidence calls for. `workers` says where
    they run, and whether progress is shown. `ipopt` holds options for IPOPT, by its own names.
    """

    starts: int | str = "auto"
    seed: int = 0
    workers: Workers = field(default_factory=lambda: Workers(workers=1, progress=False))
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    exact_hessian: bool = True


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One solve of a program, such as one step of GMM. A program's subclass adds what its results need.

    A stage is plain data, and never changes. The model, the search and the standard errors all read it.

    Attributes
    ----------
    data
        What the model holds during this solve, by the name of its slot: a `Smooth` for a definition, or an array for
        mutable parameters.
    criterion
        The function of the unknowns whose sum of squares is the criterion, if it has that form.
    is_new
        Whether this criterion differs enough from the last to deserve its own search.
    identity
        Numbers that tell this stage from another, for checkpoints.
    """

    data: Mapping[str, Any] = field(default_factory=dict)
    criterion: Smooth | None = None
    is_new: bool = True
    identity: Any = ()

    def __deepcopy__(self, memo: object) -> Self:
        return self


# Each stage is solved before the next is asked for. The value returned says why the stages failed, if they did.
Stages = Generator[Stage, None, str | None]


class Slot(Protocol):
    """A part of a model whose numbers a stage can replace."""

    def load(self, value: Any, /) -> None: ...


@dataclass(frozen=True)
class LastSolve:
    """Where the last solve began, the unknowns at which it ended, and whether it converged."""

    start: Array
    end: Array
    converged: bool


class Program(ABC):
    """A program has a title, and three methods: `declare`, `stages` and `infer`.

    It rides on its model under the name `attribute`, and holds components and not their names. So a clone of the model
    is whole, and so is a model that has become a block of a larger one.

    Two helpers, each with defaults, say how the program is best solved. `tactics` (see `solver.tactics`) guides one run
    of the solver, and `search_plan` (see `solver.search.plan`) says where else to look for a lower minimum.
    """

    title: str
    attribute = "program"
    noun = "program"  # What a message calls it.
    formulation = ""  # The name of the way in which it is written, if there are several.
    # Whether the user may rewrite the criterion itself. That is safe only if `infer` does not read it.
    criterion_is_editable = False
    # Whether `build` gives the dependent variables their values. Without that, the first solve does.
    settles_when_built = True
    tactics: Any
    search_plan: Any

    # Set by `declare`, through `choose` and `optimise`.
    unknowns: list[Unknown]
    evaluator: Evaluator
    criterion: Any = None
    # Further variables that are chosen along with the unknowns, and that may be many, such as fixed effects.
    extra_variables: Sequence[Any] = ()
    # Rows that define some unknowns from others, without restricting them.
    ties: Sequence[Any] = ()

    def __init__(self, stage: Stage, settings: Settings) -> None:
        self.stage = stage
        self.settings = settings
        self.declared = Declared()
        self.slots: dict[str, Slot] = {}
        self.dependents: list[Dependent] = []
        # Blocks that were added at the user's request, such as economic quantities, and that the user may delete.
        self.optional_blocks: list[Any] = []
        self.optional_dependents: list[Dependent] = []
        self.last_solve: LastSolve | None = None

    @abstractmethod
    def declare(self, model: Any) -> None:
        """Write the program on an empty Pyomo model, as it stands in its first stage.

        Call `choose` with the unknowns, and `optimise` with the criterion. List in `dependents` whatever follows from
        the unknowns, and in `slots` whatever a later stage replaces. Give each component a `doc`.
        """

    def stages(self, model: Any) -> Stages:
        """Yield a stage for each solve. `model` is the `OpenModel`, which holds each solve's answer in turn."""
        yield self.stage
        return None

    @abstractmethod
    def infer(self, solution: Any) -> Any:
        """Return what the user is given, from the `Solution` of the last stage."""

    def build(self, name: str) -> Any:
        """Return the declared Pyomo model, at a point where the program's own constraints hold."""
        model = self._home = ConcreteModel(name)
        model.scaling_factor = Suffix(direction=Suffix.LOCAL)
        setattr(model, self.attribute, self)
        self.declare(model)
        self.declared.record(model)
        if self.settles_when_built:
            self.settle()
        return model

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_home": self.model}

    @property
    def model(self) -> Any:
        """The block that holds the components. A Block's rule moves them off the model that they were built on."""
        return (self.criterion is not None and self.criterion.parent_block()) or self._home

    def choose(self, unknowns: Sequence[Unknown]) -> None:
        """Name the unknowns. In this order they are the x of every function that `evaluator` evaluates."""
        self.unknowns = list(unknowns)
        self.units = np.array([unknown.unit for unknown in unknowns])
        self.evaluator = Evaluator([unknown.variable for unknown in unknowns], [unknown.name for unknown in unknowns])
        self.model.scaling_factor.update((unknown.variable, 1 / unknown.unit) for unknown in unknowns)

    @property
    def variables(self) -> list[Any]:
        """The unknowns' Pyomo variables."""
        return self.evaluator.variables

    def optimise(
        self, expression: Any, doc: str, name: str = "criterion", sense: int = minimize, scale: float = 1.0
    ) -> None:
        """Declare the criterion as the named expression `name`, and `objective`, which minimises or maximises it.

        `scale` brings the criterion to a size that IPOPT's tolerances suit.
        """
        model = self.model
        model.add_component(name, criterion := Expression(expr=expression, doc=doc))
        model.scaling_factor[criterion] = scale
        # The sum is a wrapper. Without it, `model.objective.expr += penalty` would change the criterion in place.
        model.objective = Objective(expr=SumExpression([criterion]), sense=sense, doc=doc)
        self.criterion = criterion
        self.criterion_scale = scale
        self.sense = sense
        self.criterion_as_built = criterion.expr
        self.objective_as_built = model.objective.expr

    def add_slot(self, name: str, slot: Any) -> None:
        """Register a definition that a stage replaces by this name, and whose variables follow from the unknowns."""
        self.slots[name] = slot
        self.dependents.append(slot)

    def load(self, stage: Stage) -> None:
        """Put a stage's data into the model. No component is added, deleted or replaced."""
        for name, value in stage.data.items():
            if value is not self.stage.data.get(name):
                self.slots[name].load(value)
        self.stage = stage

    def settle(self) -> None:
        """Give every variable that follows from the unknowns its value."""
        for dependent in (*self.dependents, *self.optional_dependents):
            dependent.settle()

    def stage_coefficients(self) -> list[Coefficients]:
        """Return the mutable parameters that the stages set, which the user must leave alone."""
        slots = self.slots.values()
        inside = [c for slot in slots for c in getattr(slot, "coefficients", ())]
        return [*(slot for slot in slots if isinstance(slot, Coefficients)), *inside]

    def inputs(self) -> list[Any]:
        """Return the data and the options that the program was built from, so that a checkpoint can recognise it."""
        return []
