"""A model says what it is: in `describe`, in its components' docs, and in the names of its moments."""

import pickle
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from industries import industry
from matplotlib.mathtext import MathTextParser
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from support import MODELS, small

import mpecdemand as md

FORMULATIONS = ["reduced", "full", "algebraic"]
BUILDERS = MODELS | {
    "nested": lambda **options: md.mpec_model(small("nested").problem, **options),
    "supply": lambda **options: md.mpec_model(
        industry(small=True, estimate=True).problem.replace(covariance_instruments="1", absorb="firm_ids"), **options
    ),
}
KINDS = (pyo.Var, pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Param, pyo.Block, ExternalGreyBoxBlock)


def counts(model, heading):
    return sum(line.count for line in md.describe(model).sections[heading])


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("name", BUILDERS)
def test_every_component_has_a_doc_and_the_description_counts_them_all(name, formulation):
    model = BUILDERS[name](formulation=formulation)
    assert not [part.name for part in model.component_objects(KINDS) if not part.doc]
    boxes = [box.get_external_model() for box in model.component_data_objects(ExternalGreyBoxBlock)]
    in_boxes = sum(box.n_outputs() + box.n_equality_constraints() for box in boxes)
    assert counts(model, "subject to") == in_boxes + len(list(model.component_data_objects(pyo.Constraint)))
    assert counts(model, "over") == len(list(model.component_data_objects(pyo.Var)))
    assert len(str(md.describe(model)).splitlines()) < 50 and "added by you" not in md.describe(model).sections
    for formula in re.findall(r"\$(.*?)\$", md.describe(model)._repr_html_()):
        MathTextParser("path").parse("$" + formula.replace(r"\le ", r"\leq ").replace(r"\ge ", r"\geq ") + "$")


@pytest.mark.parametrize("formulation", FORMULATIONS[:2])
def test_a_grey_box_names_its_inputs_and_outputs_in_order(formulation):
    model = MODELS["mpec"](formulation=formulation)
    box = model.demand.box
    named = box.get_external_model()
    assert named.input_names() == [variable.local_name for variable in box.inputs.values()]
    assert named.output_names()[:2] == ["demand_moments[const]", "demand_moments[x1]"]
    assert box.outputs[1] is model.demand_moments[1]


def test_a_moment_goes_by_its_number_and_by_its_instrument():
    problem = industry(small=True).problem
    model = md.mpec_model(problem)
    assert model.demand_moments.labels == problem.instruments.names
    assert list(model.moments) == list(range(len(model.moments)))
    assert model.moments["supply: w"] is model.moments[len(model.demand_moments) + 2]
    for copy in (model.clone(), pickle.loads(pickle.dumps(model))):
        assert copy.supply_moments["w"] is copy.supply_moments[2] is not model.supply_moments[2]
    with pytest.raises(KeyError, match="nothing"):
        model.demand_moments["nothing"]

    # The moment is xi times what w adds to the instruments before it, scaled to length one.
    model.beta["x"].value += 0.3
    model.beta["prices"].value -= 0.3
    model.estimator.settle()
    x, w, xi = problem.table.numbers("x"), problem.table.numbers("w"), model.estimator.evaluator.at(model.estimator.xi)
    added = w - np.polyval(np.polyfit(x, w, 1), x)
    assert abs(model.demand_moments["w"].value) == pytest.approx(abs(added @ xi.value) / np.linalg.norm(added))


def test_the_users_additions_are_shown_wherever_they_are():
    whole = pyo.ConcreteModel()
    whole.part = part = MODELS["mpec"](formulation="algebraic", constraints={"cap": "sigma[x1] <= 7.25"})
    whole.slack = pyo.Var(range(3), bounds=(0, 2), initialize=0)
    whole.rows = pyo.Constraint(range(500), rule=lambda _, k: part.beta["x1"] + whole.slack[k % 3] <= k + 10)
    part.beta["const"].fix(1.5)
    part.objective.expr += 3 * whole.slack[0] ** 2
    part.demand.statistic.definition[4].deactivate()
    part.floor = pyo.Constraint(expr=md.Quantities(part).mean_own_elasticity() >= -30)
    description = md.describe(whole)
    added = {line.name: (line.count, line.code) for line in description.sections["added by you"]}
    assert added["part.objective"] == (None, "minimise part.criterion + 3*slack[0]**2")
    assert added["beta[const]"] == (1, "part.beta[const] == 1.5")
    assert added["part.cap"] == (1, "part.sigma[x1] <= 7.25")
    assert added["rows"] == (500, "part.beta[x1] + slack[0] <= 10, ...")
    assert added["changed"] == (1, "part.demand.statistic.definition[4]")
    assert "part.quantities.mean_own_elasticity.value" in added["part.floor"][1]
    assert "mean of the own-price elasticities" in str(description) and len(str(description).splitlines()) < 50


def test_many_additions_still_fit_a_screen():
    model = MODELS["mpec"]()
    for k in range(100):
        model.add_component(f"row{k}", pyo.Constraint(expr=sum(n * model.sigma["x1"] ** n for n in range(2, 60)) <= k))
    lines = str(md.describe(model)).splitlines()
    assert len(lines) < 40 and max(map(len, lines)) < 200 and "88  more" in lines[-1]


def test_the_users_text_stays_text_in_a_notebook():
    hostile = "<b>$x$`y`</b>"
    model = MODELS["mpec"]()
    model.add_component(hostile, pyo.Var(doc=hostile))
    page = md.describe(model)._repr_html_()
    outside_code = re.sub("<code>.*?</code>", "", page)
    assert "<b>" not in page and "&lt;b&gt;$x$`y`&lt;/b&gt;" in page and "$x$" not in outside_code
    assert r"\log" in outside_code and r"\delta" in outside_code


def test_other_models_are_refused_with_advice():
    both = pyo.ConcreteModel()
    with pytest.raises(md.InputError, match="mpec_model.*pprint"):
        md.describe(both)
    both.first, both.second = MODELS["mpec"](), MODELS["mpec"]()
    with pytest.raises(md.InputError, match="has 2, so give one of its blocks"):
        md.describe(both)
    assert str(md.describe(both.second)).startswith("MPEC GMM")
