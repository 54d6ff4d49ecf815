"""The share inversion: finding, in one block of markets, the mean utilities that give the observed shares.

A solver inverts the shares at every theta that it tries, so the usual case must be cheap. It also tries absurd values
of theta, so the worst case must end, and say which markets failed. The default method, `newton`, therefore has three
stages, and each gets only the markets that the one before left unsolved.

1. Secant steps on the log odds, with a factorised Jacobian only if they need one (`secant`). They settle nearly every
   market.
2. Damped Newton steps, each accepted only if it lowers a convex potential (`safeguards`).
3. Continuation, which starts from the plain logit and raises the spread of tastes by degrees (`safeguards`).

The other method is the classical `contraction` (`squarem`). `target` holds the observed shares and the tolerance.

Each method is called as `method(choices, target, solve)`. It starts from the delta of `choices`, which it may
overwrite, and `solve` is an optional factorisation from a nearby point. It returns the choices at the solution, and a
mask of (markets,) that is true where it failed.
"""

from mpecdemand.kernel.inversion.secant import newton
from mpecdemand.kernel.inversion.squarem import contraction
from mpecdemand.kernel.inversion.target import Target

__all__ = ["METHODS", "Target", "contraction", "newton"]

# The methods, by the names that the option `inversion` takes.
METHODS = {"newton": newton, "contraction": contraction}
