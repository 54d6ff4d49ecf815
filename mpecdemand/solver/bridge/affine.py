"""Affine functions of the variables and of a graph's nodes, and how nested sums are written out as such."""

import itertools
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.solver.bridge.sparsity import indices

# The key of the first sum. It is above any column, and small enough that a float holds every key exactly.
FIRST_SUM = 2**40
# A table with at most this many terms is written out in plain Python, which is quicker than the fixed cost of a dozen
# sparse products. A few restrictions on an estimator's parameters make such a table.
FEW_TERMS = 200
# One sparse product opens one level of nested sums in every form at once. Formulas written by hand nest a few levels
# deep. Sums that go deeper than this are taken to be recurrences, which would need a product for each period.
MOST_LEVELS = 16
# A recurrence is solved with dense right-hand sides, in batches of at most this many numbers (32 MB).
BATCH_NUMBERS = 2**22


@dataclass(frozen=True)
class AffineForms:
    """Form f is `constants[f] + on_variables[f] @ variables + on_nodes[f] @ nodes`. The matrices are CSR."""

    on_variables: Any
    on_nodes: Any
    constants: Array

    def select(self, forms: Indices) -> "AffineForms":
        """Return the forms with these indices, in their order."""
        return AffineForms(self.on_variables[forms], self.on_nodes[forms], self.constants[forms])


@dataclass(frozen=True)
class SumTable:
    """Sums whose terms are listed one after another. Sum s has `sizes[s]` terms, and adds `constants[s]` to them.

    A term is a coefficient times what its key names. A key from 0 is a variable's column, the key ~n (that is,
    -n - 1) is node n, and the key FIRST_SUM + s is sum s, which must come earlier in the table.
    """

    sizes: Indices
    keys: Indices
    coefficients: Array
    constants: Array


def substitute_sums(table: SumTable, groups: list[range], n_columns: int, n_nodes: int) -> list[AffineForms]:
    """Write each group of the table's sums in variables and nodes alone. Terms that cancel exactly are dropped."""
    substitute = _substitute_one_by_one if len(table.keys) <= FEW_TERMS else _substitute_together
    return substitute(table, groups, n_columns, n_nodes)


def _substitute_one_by_one(table: SumTable, groups: list[range], n_columns: int, n_nodes: int) -> list[AffineForms]:
    """Write out each sum in turn, as a dictionary from keys to coefficients, by copying in those of earlier sums."""
    terms = zip(table.keys.tolist(), table.coefficients.tolist(), strict=True)
    constants = table.constants.tolist()
    written: list[dict[int, float]] = []
    for current, size in enumerate(table.sizes.tolist()):
        form = defaultdict[int, float](float)
        for key, coefficient in itertools.islice(terms, size):
            if key < FIRST_SUM:
                form[key] += coefficient
                continue
            constants[current] += coefficient * constants[key - FIRST_SUM]
            for inner_key, inner_coefficient in written[key - FIRST_SUM].items():
                form[inner_key] += coefficient * inner_coefficient
        written.append({key: coefficient for key, coefficient in form.items() if coefficient})

    forms = []
    for group in groups:
        chosen = written[group.start : group.stop]
        on_variables = _matrix_of([{key: c for key, c in form.items() if key >= 0} for form in chosen], n_columns)
        on_nodes = _matrix_of([{~key: c for key, c in form.items() if key < 0} for form in chosen], n_nodes)
        forms.append(AffineForms(on_variables, on_nodes, np.array(constants[group.start : group.stop])))
    return forms


def _matrix_of(rows: list[dict[int, float]], width: int) -> Any:
    """Return a CSR matrix, given a dictionary from columns to entries for each row."""
    columns = indices([column for row in rows for column in row])
    entries = np.array([entry for row in rows for entry in row.values()], dtype=float)
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((entries, columns, starts), shape=(len(rows), width))


def _substitute_together(table: SumTable, groups: list[range], n_columns: int, n_nodes: int) -> list[AffineForms]:
    """Write out all the sums by sparse products.

    The sums satisfy s = c + V x + N v + S s, for variables x and nodes v. So s = (I - S)^-1 (c + V x + N v).
    """
    n_sums = len(table.sizes)
    owners = np.repeat(np.arange(n_sums), table.sizes)

    def matrix(chosen: Mask, columns: Indices, width: int) -> Any:
        starts = np.append(0, np.cumsum(np.bincount(owners[chosen], minlength=n_sums)))
        return sparse.csr_array((table.coefficients[chosen], columns[chosen], starts), shape=(n_sums, width))

    is_node = table.keys < 0
    is_sum = table.keys >= FIRST_SUM
    on_variables = matrix(~is_node & ~is_sum, table.keys, n_columns)
    on_nodes = matrix(is_node, ~table.keys, n_nodes)
    on_sums = matrix(is_sum, table.keys - FIRST_SUM, n_sums)

    forms = []
    for group in groups:
        weights = _total_weights(on_sums, group)
        forms.append(AffineForms(weights @ on_variables, weights @ on_nodes, weights @ table.constants))
    return forms


def _total_weights(on_sums: Any, group: range) -> Any:
    """Return the group's rows of (I - S)^-1 = I + S + S^2 + ..., which ends because sums hold only earlier sums."""
    total = sparse.eye_array(len(group), on_sums.shape[0], k=group.start, format="csr")
    level = total @ on_sums
    for _ in range(MOST_LEVELS):
        if not level.nnz:
            return total
        total = total + level
        level = level @ on_sums
    return total + _through_recurrences(level, on_sums)


def _through_recurrences(level: Any, on_sums: Any) -> Any:
    """Return `level` times (I - S)^-1 by triangular solves, whose cost does not depend on how deep the sums nest."""
    n_forms, n_sums = level.shape
    system = (sparse.eye_array(n_sums, format="csr") - on_sums).T
    unfinished = np.flatnonzero(np.diff(level.indptr))
    batch_size = max(BATCH_NUMBERS // n_sums, 1)
    total = sparse.csr_array(level.shape)
    for first in range(0, len(unfinished), batch_size):
        forms = unfinished[first : first + batch_size]
        solution = spsolve_triangular(system, level[forms].toarray().T, lower=False, unit_diagonal=True)
        sums, members = np.nonzero(solution)
        total = total + sparse.csr_array((solution[sums, members], (forms[members], sums)), shape=(n_forms, n_sums))
    return total
