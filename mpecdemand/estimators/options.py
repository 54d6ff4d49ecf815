"""Options that every solved estimator takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpecdemand.common.errors import InputError, require_choice, require_count, require_count_or, require_flag
from mpecdemand.common.parallel.tasks import Workers
from mpecdemand.kernel.inversion import METHODS
from mpecdemand.solver.program import Settings

FORMULATIONS = ("auto", "full", "reduced", "algebraic")


@dataclass(frozen=True, kw_only=True)
class ModelOptions(Workers):
    """Options that every solved estimator takes.

    Parameters
    ----------
    signed_sigma
        Whether sigma may be negative. Its sign matters with few or asymmetric draws.
    start
        Starting values by parameter name, in place of FRAC's.
    bounds
        [low, high] by parameter name. Equal ends fix it, and None or inf is no end. By default sigma >= 0, and rho
        lies in [0, 0.99].
    constraints
        Named comparisons between parameters, as in {"cap": "sigma[prices] <= -beta[prices] / 4"}.
    starts
        "auto" searches for the lowest minimum as far as the evidence calls for, unless `start` is given. Or a number
        of starting points, the first being FRAC's.
    seed
        The seed for starting points and bootstraps.
    formulation
        What the solver sees. "reduced" inverts the shares inside a grey box, "full" makes the mean utilities variables,
        and "algebraic" writes every equation out. "auto" chooses between the first two.
    inversion
        "newton", or "contraction" for the BLP contraction with SQUAREM.
    hessian
        "exact", or "quasi-newton" for limited-memory BFGS.
    ipopt
        IPOPT's options, by their own names.
    """

    signed_sigma: bool = False
    start: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, Sequence[float | None]] = field(default_factory=dict)
    constraints: Mapping[str, str] = field(default_factory=dict)
    starts: int | str = "auto"
    seed: int = 0
    formulation: str = "auto"
    inversion: str = "newton"
    hessian: str = "exact"
    ipopt: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("start", "bounds", "constraints", "ipopt"):
            given = getattr(self, name)
            if given is not None and not hasattr(given, "items"):
                raise InputError(f"{name} must map names to values (a table in a model file), not {given!r}.")
            object.__setattr__(self, name, {} if given is None else dict(given.items()))
        require_flag("signed_sigma", self.signed_sigma)
        require_count_or("starts", self.starts, "auto")
        require_count("seed", self.seed, 0)
        require_choice("formulation", self.formulation, FORMULATIONS)
        require_choice("inversion", self.inversion, METHODS)
        require_choice("hessian", self.hessian, ("exact", "quasi-newton"))

    @property
    def settings(self) -> Settings:
        """The options that concern the solve itself. A `start` of the user's own turns the automatic search off."""
        return Settings(
            starts=1 if self.starts == "auto" and self.start else self.starts,
            seed=self.seed,
            workers=self.for_starts,
            ipopt=self.ipopt,
            exact_hessian=self.hessian == "exact",
        )

    @property
    def for_starts(self) -> Workers:
        """Where the search's starts run."""
        return self
