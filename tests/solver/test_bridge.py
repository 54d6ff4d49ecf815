"""The bridge from Pyomo to IPOPT, with a test for each way that cyipopt is known to go wrong."""

import signal
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse
from small_models import either_interface  # noqa: F401
from support import assert_exact_derivatives

import mpecdemand as md
import mpecdemand.solver.plugin
from mpecdemand.solver.bridge import functions, sparsity
from mpecdemand.solver.bridge.ipopt import run_once
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.optimality import Point

pytestmark = pytest.mark.usefixtures("either_interface")


def hock_schittkowski_71():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    model.volume = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    model.sphere = pyo.Constraint(expr=sum(x[k] ** 2 for k in x) == 40)
    return model


def solve(model, **options):
    run = run_once(program := Nlp(model), options, None, None)
    program.load(run.point.x)
    return run


class Square(ExternalGreyBoxModel):
    """y = x^2, with a hook that runs in each method once IPOPT has started."""

    def __init__(self, hook=lambda method, x, result: result):
        self.hook = hook

    def input_names(self):
        return ["x"]

    def output_names(self):
        return ["y"]

    def set_input_values(self, values):
        (self.x,) = values

    def set_output_constraint_multipliers(self, values):
        (self.multiplier,) = values

    def _result(self, method, result):
        return result if self.x == 3 else self.hook(method, self.x, result)

    def evaluate_outputs(self):
        return self._result("value", np.array([self.x**2]))

    def evaluate_jacobian_outputs(self):
        return self._result("jacobian", sparse.coo_matrix(([2 * self.x], ([0], [0]))))

    def evaluate_hessian_outputs(self):
        return self._result("hessian", sparse.coo_matrix(([2 * self.multiplier], ([0], [0]))))


def boxed(box):
    model = pyo.ConcreteModel()
    model.box = ExternalGreyBoxBlock(external_model=box)
    x, y = model.box.inputs["x"], model.box.outputs["y"]
    x.value, y.value = 3, 9
    model.cost = pyo.Objective(expr=(y - 4) ** 2 + (x - 2) ** 2)
    return model


def test_the_registered_solver_finds_the_known_optimum_and_duals():
    model = hock_schittkowski_71()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("mpecdemand_ipopt").solve(model))
    assert model.cost() == pytest.approx(17.0140173)
    assert [model.dual[model.volume], model.dual[model.sphere]] == pytest.approx([0.55229366, -0.16146857], rel=1e-5)


def test_maximising_flips_the_duals_sign():
    model = hock_schittkowski_71()
    model.cost.expr, model.cost.sense = -model.cost.expr, pyo.maximize
    assert solve(model).point.duals[0] == pytest.approx(-0.55229366, rel=1e-5)


def test_every_kind_of_expression_has_exact_derivatives():
    model = hock_schittkowski_71()
    x = model.x
    model.p, model.held = pyo.Param(initialize=1.5, mutable=True), pyo.Var(initialize=2.0)
    model.held.fix()
    model.shared = pyo.Expression(expr=x[0] / (x[1] + model.held) + model.p * x[2] * x[3] / 100)
    model.rows = pyo.ConstraintList()
    for name in functions.FUNCTIONS:
        model.rows.add(getattr(pyo, name)(model.shared + int(name == "acosh")) * x[1] <= 50)
    model.rows.add(x[0] ** x[1] + 2 ** x[2] - model.shared**model.p - (x[0] - x[3]) ** 2 * model.shared <= 9)
    model.rows.add((0, 3 * x[0] * x[1] + (x[2] + 1) ** 2 - model.held * x[3] + 2.0 * x[1] ** 2, 400))
    model.scaling_factor = pyo.Suffix()
    model.scaling_factor[x[1]] = 7.0
    assert_exact_derivatives(model)
    bodies = Nlp(model)
    np.testing.assert_allclose(
        (bodies.rows(bodies.start) / bodies.row_scale)[1:], [c.body() for c in bodies.constraints]
    )


def test_a_users_grey_box_is_solved():
    model = boxed(Square())
    assert_exact_derivatives(model)
    assert solve(model).point.optimal and model.box.inputs["x"].value == pytest.approx(2)


@pytest.mark.parametrize("where", ["value", "jacobian", "hessian"])
def test_an_exception_in_a_callback_is_raised_and_the_next_solve_is_clean(where):
    def hook(method, x, result):
        if method == where:
            raise KeyError("from the callback")
        return result

    box = Square(hook)
    model = boxed(box)
    with pytest.raises(KeyError, match="from the callback"):
        solve(model)
    box.hook = lambda method, x, result: result
    assert solve(model).point.optimal


@pytest.mark.parametrize("where", ["value", "hessian"])
def test_ctrl_c_stops_the_solve_at_once(where):
    calls = []

    def hook(method, x, result):
        if method == where:
            calls.append(x)
            signal.raise_signal(signal.SIGINT)
        return result

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(boxed(Square(hook)))
        assert len(calls) == 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("where", ["jacobian", "hessian"])
def test_nan_in_a_derivative_is_an_error_and_not_a_crash(where):
    with pytest.raises(md.NumericalError, match="no finite"):
        solve(boxed(Square(lambda method, x, result: result * np.nan if method == where else result)))


def test_constraints_that_cannot_be_evaluated_shorten_the_step():
    refused = []

    def hook(method, x, result):
        if method == "value" and len(refused) < 3:
            refused.append(x)
            raise md.NumericalError("out of range")
        return result

    assert solve(boxed(Square(hook))).point.optimal and len(refused) == 3


def test_an_index_out_of_range_is_refused():
    box = Square()
    box.evaluate_jacobian_outputs = lambda: sparse.coo_matrix(([1.0], ([0], [5])))
    with pytest.raises(md.InputError, match="'box' has an index outside"):
        solve(boxed(box))


def test_a_changing_sparsity_pattern_is_refused():
    box = Square()
    box.evaluate_jacobian_outputs = lambda: sparse.coo_matrix([[0.0 if box.x == 3 else 1.0]])
    with pytest.raises(md.InputError, match="outside the sparsity pattern"):
        solve(boxed(box))


def test_more_entries_than_int32_can_count_are_refused(monkeypatch):
    monkeypatch.setattr(sparsity, "MOST_ENTRIES", 5)
    with pytest.raises(md.InputError, match="32-bit"):
        solve(hock_schittkowski_71())


def test_an_option_file_in_the_working_directory_is_ignored(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    monkeypatch.chdir(tmp_path)
    assert solve(hock_schittkowski_71()).point.optimal


def test_a_variable_at_its_bound_is_exactly_there():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(bounds=(0, None), initialize=1)
    model.cost = pyo.Objective(expr=(model.x + 1) ** 2 + model.y**2)
    solve(model)
    assert (model.x.value, model.y.value) == (0, 0)


def test_options_are_coerced_and_nothing_is_printed(capfd):
    options = {
        "max_iter": np.int64(100),
        "tol": np.float32(1e-9),
        "mu_init": 1,
        "acceptable_iter": 5.0,
        "recalc_y": False,
    }
    assert solve(hock_schittkowski_71(), **options).point.optimal
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    "options", [{"no_such_option": 1}, {"tol": "tight"}, {"max_iter": 2.5}, {"linear_solver": "ma57"}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(md.InputError, match=next(iter(options))):
        solve(hock_schittkowski_71(), **options)


@pytest.mark.parametrize(
    ("options", "status"), [({"max_wall_time": 1e-9}, "time limit"), ({"max_iter": 1}, "iteration limit")]
)
def test_limits_have_their_own_statuses(options, status):
    run = solve(hock_schittkowski_71(), **options)
    assert run.status.startswith(status) and not run.point.optimal


def test_solves_from_several_threads_take_turns():
    models = [hock_schittkowski_71() for _ in range(6)]
    threads = [threading.Thread(target=solve, args=(model,)) for model in models]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [model.cost() for model in models] == pytest.approx([17.0140173] * 6)


def test_our_own_check_overrules_a_loose_tolerance():
    loose = dict.fromkeys(("tol", "dual_inf_tol", "constr_viol_tol", "compl_inf_tol"), 1000.0)
    run = solve(hock_schittkowski_71(), **loose)
    assert run.status == "solved" and not run.point.optimal


def test_a_multiplier_of_the_wrong_sign_is_not_optimal():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0)
    model.cost, model.floor = pyo.Objective(expr=(model.x - 1) ** 2), pyo.Constraint(expr=model.x >= 0)
    assert not Point.at(Nlp(model), np.zeros(1), np.array([2.0])).optimal


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: setattr(m.x[2], "domain", pyo.Integers), r"'x\[2\]' is integer"),
        (lambda m: m.add_component("kink", pyo.Constraint(expr=abs(m.x[0]) <= 3)), "'kink' uses abs"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.x[0])), "'cost', 'other'"),
        (lambda m: m.add_component("sos", pyo.SOSConstraint(var=m.x, sos=1)), "'sos' is a SOSConstraint"),
        (lambda m: m.x[1].setlb(6), r"lower bound of 'x\[1\]'"),
    ],
)
def test_what_the_bridge_cannot_take_is_refused_by_name(change, message):
    change(model := hock_schittkowski_71())
    with pytest.raises(md.InputError, match=message):
        solve(model)
