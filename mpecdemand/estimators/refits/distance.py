"""The distance-metric test of a model's restrictions."""

from collections.abc import Collection
from typing import Any

import numpy as np

from mpecdemand.common.errors import InputError, NumericalError, silenced, suggestion
from mpecdemand.common.threads import block_threads
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.estimator import estimate
from mpecdemand.estimators.refits.chi_squared import ChiSquaredScale, tied_caveat
from mpecdemand.estimators.refits.solved_copy import solved_copy
from mpecdemand.output.results.hypotheses import ChiSquaredTest
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.restrictions.binding import Restricted
from mpecdemand.solver.restrictions.reading import Restriction, lifted


def distance_test(model: Any, restrictions: Collection[str] | None = None) -> ChiSquaredTest:
    """Test the model's constraints, bounds and fixed variables by the rise in the criterion that they cause.

    Both fits use the free fit's weights, and the rise is judged under the covariance that `se` names.

    Parameters
    ----------
    model
        An estimator's model, with the restrictions on it.
    restrictions
        The names of the constraints or variables to test. By default all.
    """
    copy = solved_copy(model)[0].model
    estimator, restricted, tested = copy.program, copy.values(), _chosen(copy, restrictions)
    with block_threads(), copy.optimising(estimator.criterion), silenced():
        with lifted(tested):
            free = copy.reread()
            if free.n_free > estimator.n_moments:
                raise InputError("Without the restrictions there are too few instruments. Name fewer restrictions.")
            estimator.start(*free.limits)
            solution = estimate(copy.reread())
            scale, least = ChiSquaredScale(solution), estimator.criterion() if solution.results.converged else np.inf
            # FRAC's start may lead to a worse minimum than the restricted fit does.
            if Optimiser(free).converge_from(restricted) is not None:
                least = min(least, estimator.criterion())
        outcome = Optimiser(held := copy.reread()).converge_from(restricted)
        if outcome is None or not np.isfinite(least):
            raise NumericalError("The free or the restricted fit did not converge, so there is no test.")
        rise, (df, one_sided) = (
            max(estimator.criterion() - least, 0.0),
            _count(binding := Restricted(held, outcome.point), tested),
        )
        unit = scale.unit(binding.directions if df > 1 else None)
    note = f"{scale.caveat} {tied_caveat(held, [restriction.body for restriction in tested])}".strip()
    if np.isnan(unit):
        return ChiSquaredTest("Rise in the criterion", rise, df, np.nan, note)
    if not df:
        return ChiSquaredTest("Distance-metric test", 0.0, 0, 1.0, "No restriction binds.")
    if one_sided:
        note = f"A restriction is an inequality or lies on a bound, so the p-value is only approximate. {note}".strip()
    return scale.test("Distance-metric test", rise / unit, df, note)


def _chosen(model: OpenModel[DemandProgram], names: Collection[str] | None) -> list[Restriction]:
    users = {id(variable) for variable in model.users_variables}
    known = dict.fromkeys(name for r in model.restrictions for name in (r.family, r.name))
    if names is None:
        chosen = [restriction for restriction in model.restrictions if id(restriction.component) not in users]
    else:
        wanted = {names} if isinstance(names, str) else set(names)
        for unknown in wanted - known.keys():
            raise InputError(f"'{unknown}' is not a restriction of this model. {suggestion(unknown, known)}")
        chosen = [restriction for restriction in model.restrictions if {restriction.family, restriction.name} & wanted]
    if not chosen:
        raise InputError("The model has no restriction to test. Add a constraint, or fix a parameter.")
    return chosen


def _count(restricted: Restricted, tested: list[Restriction]) -> tuple[int, bool]:
    """How many independent restrictions hold at the restricted fit, and whether any is one-sided."""
    point, parameters = restricted.point, restricted.model.program.variables
    components = {id(restriction.component) for restriction in tested}
    binding = [restriction for restriction in restricted.binding if id(restriction.component) in components]
    rows, df = [restriction for restriction in binding if restriction.is_row], sum(not r.is_row for r in binding)
    if rows:
        moving = np.array([place for v in parameters if (place := point.program.place(v)) >= 0], dtype=int)
        ties = restricted.rows_held() | point.equalities
        for sign, held in ((1, ties & ~restricted.rows_of(rows)), (-1, ties)):
            df += sign * np.linalg.matrix_rank(point.tangents(moving, held)[moving], tol=1e-9)
    natural = [unknown.natural for unknown in restricted.model.program.unknowns]
    on_edge = any(r.unknown is not None and r.limits[0] in natural[r.unknown] for r in binding)
    return int(df), on_edge or not all(restriction.is_equality for restriction in binding)
