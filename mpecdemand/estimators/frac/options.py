"""FRAC's options, and the checks that they suit each other and the problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpecdemand.common.errors import InputError, require_choice, require_count, require_flag, suggestion
from mpecdemand.common.parallel.tasks import Workers
from mpecdemand.data.formulas.columns import find_column
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Pair, all_pairs
from mpecdemand.inference.kinds import CLUSTERED, ROBUST
from mpecdemand.inference.weighting import ErrorOptions


@dataclass(frozen=True, kw_only=True)
class FracOptions(Workers, ErrorOptions):
    """FRAC's options.

    Parameters
    ----------
    weighting
        "2sls", "3sls" across products, or "cragg" for heteroskedasticity.
    covariances
        Pairs of random terms whose covariance is estimated.
    negative_variances
        "drop" restricts the fit so that the covariance is proper, and "keep" does not.
    third_moments
        Whether to estimate each taste's third moment.
    fourth_order
        Whether to add the expansion's fourth-order terms.
    kurtosis
        A known kurtosis for the fourth order, such as 3. By default the fourth moments are free.
    correction
        "none", or "two_step", "iterate" or "bootstrap" to correct the approximation with the exact shares, or
        "asymptotic" to correct it with the fourth-order terms.
    replications
        The number of replications for the bootstrap correction.
    seed
        The seed for the bootstrap and for kernel features.
    rho
        A known nesting parameter, or one by name. By default it is estimated.
    optimal_instruments
        True, or a formula of variables, to instrument by flexible predictions of the regressors.
    """

    weighting: str = "2sls"
    covariances: Sequence[Sequence[str]] | None = None
    negative_variances: str = "drop"
    third_moments: bool = False
    fourth_order: bool = False
    kurtosis: float | None = None
    correction: str = "none"
    replications: int = 100
    seed: int = 0
    rho: float | Mapping[str, float] | None = None
    optimal_instruments: bool | str | Sequence[str] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("weighting", self.weighting, ("2sls", "3sls", "cragg"))
        require_choice("negative_variances", self.negative_variances, ("drop", "keep"))
        require_choice("correction", self.correction, ("none", "two_step", "iterate", "bootstrap", "asymptotic"))
        require_flag("third_moments", self.third_moments)
        require_flag("fourth_order", self.fourth_order)
        require_count("replications", self.replications, 2)
        require_count("seed", self.seed, 0)
        self._check_kurtosis()
        if self.higher_order and self.correction != "none":
            raise InputError(
                "A correction assumes the problem's distribution of tastes, which fixes its higher moments. Choose one."
            )

    def _check_kurtosis(self) -> None:
        """Raise an `InputError` if a kurtosis is given that nothing uses, or that no distribution has."""
        if self.kurtosis is None:
            return
        used = self.fourth_order or self.correction == "asymptotic"
        possible = isinstance(self.kurtosis, int | float) and self.kurtosis >= 1
        if not (used and possible):
            raise InputError(
                "kurtosis goes with fourth_order or the asymptotic correction, "
                "and is a number of at least 1 (3 for normal tastes)."
            )

    @property
    def cragg_kind(self) -> str:
        """The name of the covariance that Cragg's weights invert: clustered if the errors are, and otherwise robust."""
        return CLUSTERED.name if self.error_kind.clustered else ROBUST.name

    @property
    def higher_order(self) -> bool:
        """Whether the equation has terms beyond the second order."""
        return self.third_moments or self.fourth_order

    def pairs(self, problem: Problem) -> list[Pair]:
        """Return the free elements of the tastes' covariance, after checking that these options can estimate them."""
        pairs = all_pairs(problem)
        if self.covariances is not None:
            chosen = self._chosen_covariances(problem)
            pairs = [(m, n) for m, n in pairs if m == n or (m, n) in chosen]
        self._require_expansion(problem, pairs)
        return pairs

    def _chosen_covariances(self, problem: Problem) -> set[Pair]:
        """Return the elements that `covariances` names, or raise an `InputError` if it is malformed."""
        malformed = "covariances must list pairs of random terms, such as [['x1', 'x2']]."
        if not isinstance(self.covariances, list | tuple):
            raise InputError(malformed)
        chosen = set()
        for pair in self.covariances:
            if not isinstance(pair, list | tuple) or len(pair) != 2 or pair[0] == pair[1]:
                raise InputError(malformed)
            indices = [_random_term_index(problem, name) for name in pair]
            chosen.add((max(indices), min(indices)))
        return chosen

    def _require_expansion(self, problem: Problem, pairs: list[Pair]) -> None:
        """Raise an `InputError` if the terms that these options need have not been derived for this problem."""
        asymptotic = self.correction == "asymptotic"
        if asymptotic and problem.tastes.signs.any():
            raise InputError("The asymptotic correction is for symmetric tastes. Use correction='iterate'.")
        correlated = any(m != n for m, n in pairs)
        if (self.higher_order or asymptotic) and (correlated or problem.nests is not None):
            raise InputError(
                "The third- and fourth-order terms are for independent tastes without nests. Leave them out."
            )
        if len(problem.spec.nest) > 1 and pairs:
            raise InputError("Two levels of nests are for logit, without random coefficients. Give nest one column.")

    def known_rho(self, names: list[str]) -> dict[str, float]:
        """Return the nesting parameters that `rho` gives, by name. `names` lists all that the problem has."""
        if self.rho is None:
            return {}
        if not names:
            raise InputError("rho was given, but the problem has no nest. Give Problem nest=, the column of nests.")
        known = dict(self.rho) if isinstance(self.rho, Mapping) else dict.fromkeys(names, self.rho)
        for name, value in known.items():
            if name not in names:
                raise InputError(f"rho names '{name}', which is not a parameter. {suggestion(name, names)}")
            if not isinstance(value, int | float) or not 0 <= value < 1:
                raise InputError(f"A known rho (one less the paper's lambda) must lie in [0, 1), not {value!r}.")
        return known


def _random_term_index(problem: Problem, name: str) -> int:
    """Return the index of a term among those with random coefficients, or raise an `InputError` if it is not one."""
    columns = problem.taste_model.columns[: problem.taste_model.n_nodes]
    index = find_column(columns, str(name))
    if index is None:
        raise InputError(f"'{name}' is not a term of random. {suggestion(name, [column.name for column in columns])}")
    return index
