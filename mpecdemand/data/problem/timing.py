"""Timing moments for panels: instruments for the innovations of shocks that follow an AR(1) process.

If a shock follows shock[t] = phi * shock[t - 1] + innovation[t], then whatever was decided before period t is
uncorrelated with the innovation, even if it is correlated with the shock. Moments of the kind "innovations" say so.
Those of the kind "differences" take first differences first, which removes a permanent effect for each unit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, require_flag, suggestion
from mpecdemand.common.linear_algebra import orthonormalise, triangle
from mpecdemand.data import formulas
from mpecdemand.data.formulas.columns import Column
from mpecdemand.data.formulas.generated import Generators
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.lags import Lags, lag_depth, unlagged_columns
from mpecdemand.data.problem.parameters import Parameter, root_mean_square
from mpecdemand.data.problem.rank import require_independent
from mpecdemand.data.problem.spec import Specification, column_names
from mpecdemand.data.tables.table import Table

SIDES = ("demand", "supply")
KINDS = ("innovations", "differences")
KEYS = ("time", "unit", "cross", *(f"{side}_{kind}" for side in SIDES for kind in KINDS))


@dataclass(frozen=True)
class TimingMoments:
    """One set of timing moments, basis.T @ (now @ shock - phi * before @ shock).

    Attributes
    ----------
    side
        "demand" for the shock xi, or "supply" for omega.
    kind
        "innovations" or "differences".
    names
        A distinct name for each column of `basis`, in order, such as "lag(x)".
    basis
        An orthonormal basis for the instruments, as (rows, instruments). As in `Instruments`, column k is the residual
        of instrument k on those before it, scaled to length one and with an arbitrary sign. No effects are absorbed.
    now, before
        Sparse matrices of (rows, rows), which give the shock in this period and in the last. For differences they give
        its change in this period and in the last.
    n_rows
        The number of rows that have every lag needed. The other rows of `basis`, `now` and `before` are zero.
    """

    side: str
    kind: str
    names: list[str]
    basis: Array
    now: Any
    before: Any
    n_rows: int

    @property
    def name(self) -> str:
        """The key of the `timing` argument that listed these instruments, such as "demand_innovations"."""
        return f"{self.side}_{self.kind}"


class Timing:
    """The `timing` argument of a problem, checked: its panel, its AR(1) coefficients and its moments.

    `parameters` holds the coefficients phi. `endogenous` holds the `name_key` of each column that an instrument may
    use only inside lag().
    """

    def __init__(self, table: Table, spec: Specification, endogenous: set[str]) -> None:
        assert spec.timing is not None
        self.table = table
        self.spec = spec
        self._given = given = spec.timing
        self._endogenous = endogenous

        unknown = [key for key in given if key not in KEYS]
        if unknown:
            raise InputError(f"timing has no key '{unknown[0]}'. {suggestion(unknown[0], KEYS)}")
        self._wanted = [(side, kind) for side in SIDES for kind in KINDS if f"{side}_{kind}" in given]
        if not self._wanted:
            raise InputError("timing needs instruments, such as demand_innovations='x + lag(x)'.")
        cross = given.get("cross", False)
        require_flag("cross, in timing,", cross)
        sides = list(dict.fromkeys(side for side, _ in self._wanted))
        if spec.supply is None and (cross or "supply" in sides):
            raise InputError("Timing moments of the cost shock need a cost function. Give supply.")

        units = column_names("unit, in timing,", given.get("unit", spec.product))
        self.lags = Lags.of(table, given.get("time", spec.market), units)
        self.parameters = _autoregressive_parameters(table, spec, sides, cross)

    @property
    def previous(self) -> Indices:
        """For each row, the row of the same unit one period earlier, or -1."""
        return self.lags.previous

    @cached_property
    def moments(self) -> list[TimingMoments]:
        """The sets of moments that the user asked for, with demand before supply and innovations before differences."""
        return [self._build_moments(side, kind) for side, kind in self._wanted]

    def _build_moments(self, side: str, kind: str) -> TimingMoments:
        """Read one set's instruments, and find the rows that have all the lags that it needs."""
        table = self.table
        key = f"{side}_{kind}"
        generators = Generators(table, self.spec.firm, self.spec.nest)
        columns, _ = generators.read(self._given[key], key)
        self._require_predetermined(columns, key)

        shock_depth = 2 if kind == "differences" else 1
        depth = max([shock_depth, *(lag_depth(factor) for column in columns for factor in column.factors)])
        complete = self.lags.rows(depth) >= 0
        rows = np.flatnonzero(complete)
        if not columns or len(rows) <= len(columns):
            raise InputError(
                f"{key} has {len(columns)} instruments, and {len(rows)} rows with the {depth} earlier period(s) "
                "that they need. Give at least one instrument, and check time and unit."
            )

        functions = {**generators.functions, "lag": self.lags.lag}
        matrix = formulas.evaluate(columns, table, functions) * complete[:, None]
        names = [column.name for column in columns]
        require_independent(key, names, matrix, matrix, Effects({}))
        basis = orthonormalise(matrix, triangle(matrix))

        now = self._lag_operator(0, rows)
        before = self._lag_operator(1, rows)
        if kind == "differences":
            now = now - before
            before = before - self._lag_operator(2, rows)
        return TimingMoments(side, kind, names, basis, now, before, len(rows))

    def _require_predetermined(self, columns: list[Column], key: str) -> None:
        """Refuse an instrument that uses the current value of an endogenous column."""
        for column in columns:
            current = {name for factor in column.factors for name in unlagged_columns(factor)}
            if used := current & self._endogenous:
                raise InputError(
                    f"The instrument '{column.name}' in {key} uses this period's {min(used)}, which is endogenous. "
                    "Put it inside lag()."
                )

    def _lag_operator(self, periods: int, rows: Indices) -> Any:
        """Return the sparse matrix that lags a vector by so many periods in `rows`, and gives zero in the others."""
        shape = len(self.table), len(self.table)
        return sparse.csr_array((np.ones(len(rows)), (rows, self.lags.rows(periods)[rows])), shape)


def _autoregressive_parameters(table: Table, spec: Specification, sides: list[str], cross: bool) -> list[Parameter]:
    """Return phi[side] for each side that has moments, and with `cross` also phi[side, other] for the other's lag."""
    # A demand shock is in units of utility, and a linear cost's shock in those of price. A cross coefficient converts
    # one into the other.
    scales = {"demand": 1.0, "supply": 1.0}
    if cross and spec.supply_form == "linear":
        scales["supply"] = root_mean_square(table.numbers(spec.price)[:, None])[0]
    parameters = []
    for side in sides:
        for lagged in SIDES if cross else [side]:
            index = (side,) if side == lagged else (side, lagged)
            parameters.append(Parameter("phi", index, float(scales[side] / scales[lagged])))
    return parameters
