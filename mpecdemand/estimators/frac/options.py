"""FRAC's options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpecdemand.common.errors import InputError, require_choice, require_count, require_flag, suggestion
from mpecdemand.common.parallel.tasks import Workers
from mpecdemand.data.problem.parameters import find_column
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Pair, all_pairs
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
        if self.kurtosis is not None and not (
            (self.fourth_order or self.correction == "asymptotic")
            and isinstance(self.kurtosis, int | float)
            and self.kurtosis >= 1
        ):
            raise InputError(
                "kurtosis goes with fourth_order or the asymptotic correction, "
                "and is a number of at least 1 (3 for normal tastes)."
            )
        if self.higher_order and self.correction != "none":
            raise InputError(
                "A correction assumes the problem's distribution of tastes, which fixes its higher moments. Choose one."
            )

    @property
    def cragg_kind(self) -> str:
        return "cluster" if self.kind == "cluster" else "robust"

    @property
    def higher_order(self) -> bool:
        return self.third_moments or self.fourth_order

    def pairs(self, problem: Problem) -> list[Pair]:
        """The free elements of the covariance."""
        pairs = all_pairs(problem)
        if self.covariances is not None:
            columns, chosen = problem.taste_model.columns[: problem.taste_model.n_nodes], set()
            for pair in self.covariances if isinstance(self.covariances, list | tuple) else [None]:
                if not isinstance(pair, list | tuple) or len(pair) != 2 or pair[0] == pair[1]:
                    raise InputError("covariances must list pairs of random terms, such as [['x1', 'x2']].")
                places = [find_column(columns, str(name)) for name in pair]
                if None in places:
                    name = pair[places.index(None)]
                    raise InputError(f"'{name}' is not a term of random. {suggestion(name, [c.name for c in columns])}")
                chosen.add(frozenset(places))
            pairs = [(m, n) for m, n in pairs if m == n or frozenset((m, n)) in chosen]
        if self.correction == "asymptotic" and problem.tastes.signs.any():
            raise InputError("The asymptotic correction is for symmetric tastes. Use correction='iterate'.")
        if (self.higher_order or self.correction == "asymptotic") and (
            problem.nests is not None or any(m != n for m, n in pairs)
        ):
            raise InputError(
                "The third- and fourth-order terms are for independent tastes without nests. Leave them out."
            )
        if len(problem.spec.nest) > 1 and pairs:
            raise InputError("Two levels of nests are for logit, without random coefficients. Give nest one column.")
        return pairs

    def known_rho(self, names: list[str]) -> dict[str, float]:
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
