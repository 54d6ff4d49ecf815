"""Time mpecdemand beside PyBLP, one thread each, from tables in memory to standard errors.

Both take one GMM step. PyBLP gets BFGS (gtol 1e-5), good starts (Nevo's, or the true values) and no closing Hessian
check; mpecdemand gets no starts, and makes one solve, as PyBLP does.

Also times the cereal merger, our second core, and where our time goes.
"""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyblp
from common import CEREAL, median_time, print_table
from threadpoolctl import threadpool_limits

import mpecdemand as md
from mpecdemand.data.problem import reading
from mpecdemand.kernel import equations, markets, mean_utilities
from mpecdemand.solver import optimiser
from mpecdemand.solver.bridge import callbacks, ipopt

pyblp.options.verbose = False
warnings.simplefilter("ignore")

SHAPES = [(50, 25, 1000), (500, 25, 200), (20, 200, 200)]
NEVO_SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
NEVO_PI = [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]]

Runner = Callable[..., Any]


def solve_in_pyblp(problem: pyblp.Problem, *start: Any) -> Any:
    bfgs = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    return problem.solve(*start, optimization=bfgs, method="1s", check_optimality="gradient")


def cereal() -> tuple[Runner, Runner]:
    products, agents = md.datasets.cereal()

    def theirs() -> Any:
        formulas = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation(CEREAL["random"])
        demographics = pyblp.Formulation("0 + income + income_squared + age + child")
        return solve_in_pyblp(pyblp.Problem(formulas, products, demographics, agents), NEVO_SIGMA, NEVO_PI)

    return lambda starts=1: md.mpec(
        md.Problem(products, agents, **CEREAL), steps=1, signed_sigma=True, starts=starts
    ), theirs


def dube_fox_su(shape: tuple[int, int, int]) -> tuple[Runner, Runner]:
    simulation = md.simulate.dube_fox_su(*shape)
    products, consumers = simulation.products, simulation.problem.population.consumers
    agents = pd.DataFrame({f"nodes{k}": nodes for k, nodes in enumerate(consumers.variables)})
    agents = agents.assign(market_ids=np.repeat(np.arange(shape[0]), shape[2]), weights=consumers.weights)
    linear, random = simulation.arguments["linear"], simulation.arguments["random"]

    def theirs() -> Any:
        problem = pyblp.Problem((pyblp.Formulation(linear), pyblp.Formulation(random)), products, agent_data=agents)
        return solve_in_pyblp(problem, np.diag(simulation.truth.filter(like="sigma")))

    return lambda starts=1: md.mpec(
        md.Problem(products, agents, linear=linear, random=random), steps=1, starts=starts
    ), theirs


@contextmanager
def timed(owner: Any, name: str, label: str, seconds: Counter, stack: list[str]) -> Iterator[None]:
    """Charge a function's time to `label`, and take it away from whoever called it."""
    original = getattr(owner, name)

    def wrapper(*arguments: Any, **options: Any) -> Any:
        caller, start = stack[-1], time.perf_counter()
        stack.append(label)
        try:
            return original(*arguments, **options)
        finally:
            spent = time.perf_counter() - start
            seconds[stack.pop()] += spent
            seconds[caller] -= spent

    setattr(owner, name, wrapper)
    yield
    setattr(owner, name, original)


def breakdown(run: Runner) -> dict[str, str]:
    seconds: Counter = Counter()
    stack = ["rest"]
    with (
        timed(md.Problem, "__init__", "tables", seconds, stack),
        timed(reading, "build_instruments", "tables", seconds, stack),
        timed(mean_utilities, "map_blocks", "kernel", seconds, stack),
        timed(equations, "map_blocks", "kernel", seconds, stack),
        timed(markets, "map_blocks", "kernel", seconds, stack),
        timed(ipopt, "Nlp", "Pyomo and bridge", seconds, stack),
        timed(callbacks.Callbacks, "_guarded", "Pyomo and bridge", seconds, stack),
        timed(optimiser, "solve_model", "IPOPT", seconds, stack),
    ):
        total = median_time(run, 1)[0]
    seconds["rest"] += total
    return {
        label: f"{seconds[label] / total:.0%}" for label in ("kernel", "IPOPT", "Pyomo and bridge", "tables", "rest")
    }


def merger(fit: md.Results, results: Any) -> dict[str, Any]:
    firms = fit.problem.products["firm_ids"].replace(2, 1)

    def theirs() -> Any:
        prices = results.compute_prices(firm_ids=firms, costs=results.compute_costs())
        return prices, results.compute_shares(prices), results.compute_consumer_surpluses(prices)

    (our_time, outcome), (their_time, (prices, _, _)) = (
        median_time(lambda: fit.counterfactual(firms), 21),
        median_time(theirs, 7),
    )
    gap = float(np.abs(outcome.prices.to_numpy() - prices.ravel()).max())
    return {
        "mpecdemand (s)": our_time,
        "PyBLP (s)": their_time,
        "times faster": their_time / our_time,
        "largest price gap": gap,
    }


def second_core() -> list[dict[str, Any]]:
    """The last row shows the most that this machine gives: separate matrix products, with nothing to share."""
    large, matrix = dube_fox_su((5000, 25, 200))[0], np.random.default_rng(0).random((300, 300))

    def estimate(cores: int) -> None:
        with threadpool_limits(cores):
            large()

    def replication(seed: int) -> float:
        return md.mpec(md.simulate.dube_fox_su(seed=seed).problem, steps=1, starts=1).objective

    def study(cores: int) -> None:
        with threadpool_limits(1):
            md.study(replication, 100, workers=cores, progress=False)

    def products(cores: int) -> None:
        with threadpool_limits(1), ThreadPoolExecutor(cores) as pool:
            list(pool.map(lambda _: sum((matrix @ matrix)[0, 0] for _ in range(400)), range(2)))

    jobs = {
        "one estimate, 5,000 x 25 x 200, on threads": (estimate, 5),
        "a study of 100 fits, on new processes": (study, 1),
        "bare matrix products, on threads": (products, 5),
    }
    rows = []
    for name, (job, repeats) in jobs.items():
        one, two = np.median([[median_time(partial(job, n), 1)[0] for n in (1, 2)] for _ in range(repeats)], axis=0)
        rows.append({"work": name, "one core (s)": one, "two (s)": two, "gain": one / two})
    return rows


def main() -> None:
    problems = {"cereal": cereal()} | {" x ".join(f"{n:,}" for n in shape): dube_fox_su(shape) for shape in SHAPES}
    speeds, shares, mergers = [], [], []
    for name, (ours, theirs) in problems.items():
        with threadpool_limits(1):
            (our_time, fit), (their_time, results) = median_time(ours, 7), median_time(theirs, 1)
            assert fit.converged and np.isclose(fit.objective, results.objective.item(), rtol=1e-6), name
            searching = median_time(partial(ours, "auto"), 3)[0]
            shares.append({"problem": name, "iterations": fit.details["Iterations"], **breakdown(ours)})
            mergers += [merger(fit, results)] if name == "cereal" else []
        times = {"mpecdemand (s)": our_time, "PyBLP (s)": their_time, "times faster": their_time / our_time}
        speeds.append({"problem": name, **times, "with the search (s)": searching})
    print_table("Estimation, to the same optimum", speeds)
    print_table("Where our time goes", shares)
    print_table("A second core", second_core())
    print_table("Cereal merger: costs, prices, shares and surplus", mergers)


if __name__ == "__main__":
    main()
