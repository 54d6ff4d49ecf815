"""Time the automobile model with its supply side, and Petrin's with its survey, beside PyBLP on one thread.

Both start from the published estimates, take two steps, and must reach the same objective. Times are the processor's.
"""

import argparse
import time
import tomllib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pyblp
from common import print_table
from threadpoolctl import threadpool_limits

import mpecdemand as md

pyblp.options.verbose = False
warnings.simplefilter("ignore")

BLP_SIGMA = {"const": 3.612, "hpwt": 4.628, "air": 1.818, "mpd": 1.05, "space": 2.056}
BLP_START = {f"sigma[{name}]": value for name, value in BLP_SIGMA.items()} | {"pi[prices,inverse_income]": -43.501}
CLUSTERED = {"W_type": "clustered", "se_type": "clustered", "initial_update": True, "check_optimality": "gradient"}


def example(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    content = tomllib.loads((md.datasets.FOLDER / f"{name}.toml").read_text())
    arguments = {key: value for key, value in content["problem"].items() if key not in ("products", "agents")}
    return arguments, {key: value for key, value in content["estimate"].items() if key != "method"}


def automobiles() -> tuple[Callable[[], md.Results], Callable[[], Any]]:
    (arguments, options), (products, agents) = example("blp"), md.datasets.blp()

    def theirs() -> Any:
        texts = arguments["linear"], "1 + prices + hpwt + air + mpd + space", arguments["supply"]
        demographics = pyblp.Formulation("0 + inverse_income")
        problem = pyblp.Problem([*map(pyblp.Formulation, texts)], products, demographics, agents, costs_type="log")
        sigma, pi = np.diag(np.insert(list(BLP_SIGMA.values()), 1, 0)), np.c_[[0, -43.501, 0, 0, 0, 0]]
        bfgs = pyblp.Optimization("bfgs", {"gtol": 1e-5})
        return problem.solve(sigma, pi, costs_bounds=(0.001, None), optimization=bfgs, **CLUSTERED)

    options |= {"start": BLP_START, "first_weights": "start"}
    return lambda: md.mpec(md.Problem(products, agents, **arguments), **options), theirs


def minivans() -> tuple[Callable[[], md.Results], Callable[[], Any]]:
    (arguments, options), (products, agents) = example("petrin"), md.datasets.petrin()
    random = ["const", "prices", "hpwt", "space", "air", "mpd", "fwd", "mi", "sw", "su", "pv"]
    people = ["low_per_income", "mid_per_income", "high_per_income", "family", "age", "fs", "mid", "high"]

    def theirs() -> Any:
        texts = arguments["linear"], " + ".join(["1", *random[1:]]), arguments["supply"]
        demographics = pyblp.Formulation(" + ".join(["0", *people]))
        problem = pyblp.Problem([*map(pyblp.Formulation, texts)], products, demographics, agents, costs_type="log")
        survey = pyblp.MicroDataset("CEX", 29125, lambda t, p, a: np.ones((a.size, 1 + p.size)))

        def part(*names: str) -> Any:
            def values(t: Any, p: Any, a: Any) -> Any:
                result = np.ones((a.size, 1 + p.size))
                for name in names:
                    if name in people:
                        result *= a.demographics[:, [people.index(name)]]
                    else:
                        result *= np.r_[0, np.ones(p.size) if name == "inside" else p.X2[:, random.index(name)]]
                return result

            return parts.setdefault(names, pyblp.MicroPart(" * ".join(names), survey, values))

        parts: dict[tuple[str, ...], Any] = {}
        moments, ratio = [], (lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2])
        for text, value in arguments["surveys"]["CEX"]["moments"].items():
            what, condition = text[5:-1].split(" | ")
            moments.append(pyblp.MicroMoment(text, value, [part(what, condition), part(condition)], *ratio))
        start = options["start"]
        sigma = np.diag([start.get(f"sigma[{name}]", 0) for name in random])
        pi = [[start.get(f"pi[{name},{who}]", 0) for who in people] for name in random]
        bfgs, squarem = pyblp.Optimization("bfgs", {"gtol": 1e-4}), pyblp.Iteration("squarem", {"atol": 1e-13})
        return problem.solve(sigma, pi, optimization=bfgs, iteration=squarem, micro_moments=moments, **CLUSTERED)

    return lambda: md.mpec(md.Problem(products, agents, **arguments), **options), theirs


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began, result = time.process_time(), function()
    return time.process_time() - began, result


def minivan_gain(fit: md.Results) -> float:
    """Millions of dollars in 1984: households are in thousands, and so are prices."""
    year = fit.problem.products.query("market_ids == 1984")
    without = fit.counterfactual(products=year[year["mi"] == 0]).by_market.loc[1984]
    return float(year["households"].iloc[0] * (without["consumer_surplus_before"] - without["consumer_surplus"]))


def main() -> None:
    cases = {"automobiles": automobiles, "minivans": minivans}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cases))
    for name in parser.parse_args().names:
        ours, theirs = cases[name]()
        with threadpool_limits(1):
            before, (their_time, results), after = [timed(ours), timed(ours)], timed(theirs), timed(ours)
        our_time, fit = float(np.median([seconds for seconds, _ in (*before, after)])), after[1]
        assert fit.converged and np.isclose(fit.objective, results.objective.item(), rtol=1e-5), results.objective
        row = {"mpecdemand (s)": our_time, "PyBLP (s)": their_time, "times faster": their_time / our_time}
        print_table(name, [row | ({"the minivan's gain": f"{minivan_gain(fit):.2f}"} if name == "minivans" else {})])


if __name__ == "__main__":
    main()
