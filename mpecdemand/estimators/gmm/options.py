"""MPEC GMM's options."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpecdemand.common.errors import InputError, require_choice, require_count_or, require_flag
from mpecdemand.common.parallel.tasks import Workers
from mpecdemand.estimators.options import ModelOptions
from mpecdemand.inference.weighting import GmmOptions


@dataclass(frozen=True, kw_only=True)
class MpecOptions(GmmOptions, ModelOptions):
    """MPEC GMM's options.

    Parameters
    ----------
    optimal_instruments
        True, or a formula of cost shifters, to end with Chamberlain's optimal instruments.
    optimal_rounds
        Rounds of optimal instruments, or "iterate". By default one, or "iterate" if `steps` is.
    first_weights
        "2sls" for each kind of moment, or "start" for the efficient weights at the starting taste parameters. The
        default is "2sls", or "start" with surveys.
    split_markets
        Whether to keep the markets and their consumers on `client`'s workers, for one estimate that is too large or
        too slow for this machine.
    """

    optimal_instruments: bool | str | Sequence[str] = False
    optimal_rounds: int | str | None = None
    first_weights: str | None = None
    split_markets: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("split_markets", self.split_markets)
        if self.split_markets and self.client is None:
            raise InputError("split_markets needs a cluster. Give client, or --scheduler on the command line.")
        if self.split_markets and self.formulation in ("full", "algebraic"):
            raise InputError(
                f"The {self.formulation} formulation gives the solver every row, so its markets cannot be split. Leave "
                "out formulation, or split_markets."
            )
        if self.first_weights is not None:
            require_choice("first_weights", self.first_weights, ("2sls", "start"))
        if self.steps == "continuous" and (self.optimal_instruments or self.formulation == "algebraic"):
            raise InputError(
                "steps='continuous' needs a grey box, and moments to spare. Use it without optimal_instruments, and "
                "with another formulation than 'algebraic'."
            )
        if self.optimal_rounds is not None:
            require_count_or("optimal_rounds", self.optimal_rounds, "iterate")
            if not self.optimal_instruments:
                raise InputError("optimal_rounds counts rounds of optimal instruments. Set optimal_instruments too.")

    @property
    def for_starts(self) -> Workers:
        """Every start needs the whole cluster."""
        return Workers(workers=1, checkpoint=self.checkpoint, progress=self.progress) if self.split_markets else self
