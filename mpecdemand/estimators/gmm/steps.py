"""MPEC GMM's steps, from top to bottom. Each sets the weights or the instruments, and yields for one solve."""

from collections.abc import Generator
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.estimators.gmm import optimal
from mpecdemand.estimators.gmm.results import GmmStep
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.variables import set_values, values_of
from mpecdemand.estimators.solving.estimator import Steps
from mpecdemand.inference.weighting import MOST_ROUNDS, Rounds, efficient_weights, first_kind, plain_weights

MOST_ROUNDS_FOR_A_ROOT = 4
RUN_OFF = 1e3  # Times the two-step estimate.
UNSETTLED = "the iterated estimates did not settle. Give a number of steps."


def gmm_steps(model: OpenModel[Any]) -> Steps:
    gmm, problem, options = model.estimator, model.estimator.problem, model.estimator.options
    for block in gmm.blocks:
        block.use(None)
    if gmm.continuous is not None:
        gmm.continuous.use([])
    gmm.weights.use(None)
    kind = first_kind(problem, options.first_weights)
    first = _weights_at_start(model, kind) if kind == "start" or problem.spec.surveys else None
    gmm.weights.use(first)
    yield GmmStep(new_criterion=True, weights=first, efficient=False)

    rounds = Rounds(2 if gmm.continuous else options.steps, problem.units)
    while rounds.another(values_of(gmm.parameters)):
        gmm.weights.use(efficient_weights(problem, gmm.sample(), options.weighting))
        yield GmmStep(new_criterion=rounds.count == 2, count=rounds.count, weights=gmm.weights.root)
    if gmm.continuous is not None:
        return (yield from _continuous_step(gmm))
    settled = gmm.expected is None or (yield from _optimal_steps(model, rounds.count))
    return None if settled and not rounds.exhausted else UNSETTLED


def _weights_at_start(model: OpenModel[Any], kind: str) -> Array:
    """They do not depend on where the model stands now, so a second solve repeats the first."""
    gmm = model.estimator
    here, started = values_of(gmm.parameters), gmm.started
    try:
        if not np.array_equal(model.limits, started[1:]):
            gmm.start(*model.limits)
        set_values(gmm.parameters, gmm.started[0])
        sample = gmm.sample()
        return (
            plain_weights(sample) if kind == "2sls" else efficient_weights(gmm.problem, sample, gmm.options.weighting)
        )
    finally:
        set_values(gmm.parameters, here)
        gmm.started = started


def _continuous_step(gmm: Any) -> Steps:
    if not gmm.sample().varies(gmm.options.weighting, gmm.problem.clusters):
        raise InputError(
            "Continuously updated weights need every moment to vary, but the model fits some rows or clusters "
            "exactly. Remove any dummy for a single row, absorb those for clusters, or use steps='iterate'."
        )
    gmm.continuous.use([(block.basis, block.shock(gmm.shocks)) for block in gmm.blocks])
    before = values_of(gmm.parameters)
    yield GmmStep(new_criterion=True, count=MOST_ROUNDS, weights=gmm.weights.root)
    if (np.abs(values_of(gmm.parameters) - before) > RUN_OFF * (gmm.problem.units + np.abs(before))).any():
        return "the updated criterion falls without end, as it can under weak instruments. Use md.robust_interval."
    return None


def _optimal_steps(model: OpenModel[Any], earlier: int) -> Generator[GmmStep, None, bool]:
    """Returns whether the rounds settled."""
    gmm, problem, options = model.estimator, model.estimator.problem, model.estimator.options
    limit = options.optimal_rounds or ("iterate" if options.steps == "iterate" else None)
    rounds = Rounds(limit or MOST_ROUNDS_FOR_A_ROOT, problem.units)
    for count in rounds.each(lambda: values_of(gmm.parameters)):
        values, free = values_of(gmm.parameters), np.less(*model.limits)
        bases = optimal.optimal_bases(problem, gmm.expected, values, gmm.shocks, free, options.optimal_instruments)
        for block, basis in zip(gmm.blocks, bases, strict=False):
            block.use(basis)
        # Beside other moments there are some to spare, and so they need weights.
        root = efficient_weights(problem, gmm.sample(), options.weighting) if gmm.blocks[1:] else None
        gmm.weights.use(root)
        yield GmmStep(new_criterion=count == 1, count=earlier, optimal_round=count, weights=root)
        if limit is None and (root is not None or not optimal.lacks_root(model)):
            break
    return not rounds.exhausted
