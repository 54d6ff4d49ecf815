"""The reasons for which a parameter can lack an ordinary standard error."""

from enum import StrEnum


class Flag(StrEnum):
    """Why a parameter has no ordinary standard error.

    Each value is the text that users see in `fit.flags` and that saved fits hold, so none may be reworded. A member
    equals its text, so `fit.flags.get(name) == Flag.FIXED` works, and `Flag(text)` gives the member back.
    """

    # The user's bounds or constraints decide the value.
    FIXED = "fixed"
    AT_LOWER_BOUND = "at lower bound"
    AT_UPPER_BOUND = "at upper bound"
    SET_BY_CONSTRAINTS = "set by constraints"

    # The data do not decide the value.
    NOT_IDENTIFIED = "not identified"  # The Jacobian of the moments is short of rank in its direction.
    NO_ROOT = "no root"  # No parameters solve the optimal instruments' moments.
    ONE_POINT_OF_A_SET = "one point of a set"  # The moment inequalities have a whole set of minima.

    # FRAC's regression estimates moments of the tastes, which need not be those of any distribution.
    AT_A_BOUND = "at a bound"
    DROPPED_AS_NEGATIVE = "dropped as negative"
    HELD_SEMIDEFINITE = "held semidefinite"

    # Calibration has no sampling error.
    CALIBRATED = "calibrated"  # Chosen to meet the targets.
    LEAST_SQUARES = "least squares"  # No target depends on it, so it comes from a regression of the mean utilities.

    @property
    def is_bound(self) -> bool:
        """Whether the estimate stopped at one end of its allowed range."""
        return self in (Flag.AT_LOWER_BOUND, Flag.AT_UPPER_BOUND, Flag.AT_A_BOUND)

    @property
    def side(self) -> str | None:
        """The bound at which the estimate stopped, "lower" or "upper". It is None if the flag names neither."""
        return {Flag.AT_LOWER_BOUND: "lower", Flag.AT_UPPER_BOUND: "upper"}.get(self)
