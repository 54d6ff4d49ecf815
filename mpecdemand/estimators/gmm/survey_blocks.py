"""A survey as a moment block: each statistic in the model, less its observed value."""

from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.linear_algebra import dependent_columns
from mpecdemand.demand.surveys.predicted import SurveyGaps
from mpecdemand.demand.surveys.survey import Survey
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.formulations.formulation import Statistic
from mpecdemand.estimators.formulations.surveys import define_survey
from mpecdemand.estimators.gmm.blocks import MomentBlock
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.inference.parts import SurveyPart
from mpecdemand.output.results.descriptions import describe_survey
from mpecdemand.solver.components.definitions import Definition
from mpecdemand.solver.components.evaluator import Evaluator

# A covariance that was given for one observation, by mistake, is larger than the model's by the sample size. A ratio of
# this fraction of that is suspect, provided that it is also more than a survey's design could explain.
SUSPECT_FRACTION = 0.2
LARGEST_DESIGN_EFFECT = 20
# A statistic follows from the others if this little of its column of the correlation matrix is left.
REDUNDANT = 1e-10


class SurveyMoments(MomentBlock):
    """One moment for each statistic. The survey is another sample, so they are independent of all other moments."""

    def __init__(self, shocks: Shocks, survey: Survey, number: int) -> None:
        self.shocks = shocks
        self.survey = survey
        self.gaps = SurveyGaps(survey.design, shocks.expectations, survey.observed)
        formula = "A survey's statistics in the model, less their observed values."
        super().__init__(f"survey{number}", self.gaps, self.gaps.size, formula)

    @property
    def label(self) -> str:
        return f"the survey {self.survey.name}"

    def define(self, block: Any, program: DemandProgram, statistic: Statistic) -> Definition:
        asked = program.options.formulation
        return define_survey(block, program.demand, statistic.variables, self.gaps, statistic.doc, asked)

    def sample(self, evaluator: Evaluator, parameters: Array) -> SurveyPart:
        at, given = evaluator.at(self.gaps, parameters), self.survey.covariance
        covariance = self._model_covariance(evaluator, parameters) if given is None else given
        return SurveyPart(at.value, covariance, lambda: at.jacobian)

    def annotate(self, report: Report, part: SurveyPart) -> None:
        survey = self.survey
        index = pd.MultiIndex.from_product([[survey.name], self.gaps.names], names=["survey", "moment"])
        z = -part.values / np.sqrt(np.diag(part.covariance))
        table = pd.DataFrame({"observed": survey.observed, "fitted": survey.observed + part.values, "z": z}, index)
        report.tables["surveys"] = pd.concat([report.tables.get("surveys"), table])
        report.details[f"Survey {survey.name}"] = describe_survey(survey)
        if survey.covariance is None:
            return
        implied = self._model_covariance(report.program.evaluator, report.values)
        ratio = np.median(np.diag(survey.covariance) / np.diag(implied))
        if ratio >= max(SUSPECT_FRACTION * survey.observations, LARGEST_DESIGN_EFFECT):
            report.warn(
                f"The covariance of the survey '{survey.name}' is {ratio:,.0f} times the model's. It is taken as that "
                "of the observed values: if it is for one observation, divide it by observations."
            )

    def _model_covariance(self, evaluator: Evaluator, parameters: Array) -> Array:
        """Return the covariance of the observed statistics that the model implies, which must not be singular."""
        survey, texts = self.survey, self.gaps.names
        of_one = self.gaps.covariance(self.shocks.expectations, lambda smooth: evaluator.at_once(smooth, parameters))
        covariance = of_one / survey.observations
        sizes = np.sqrt(np.diag(covariance).clip(1e-300))
        if redundant := dependent_columns(covariance / np.outer(sizes, sizes), np.ones(len(sizes)), REDUNDANT):
            m, others = next(iter(redundant.items()))
            reason = f"follows from {listing(repr(texts[k]) for k in others)}" if others else "has no sampling error"
            raise InputError(f"In the survey '{survey.name}', '{texts[m]}' {reason}. Remove it.")
        return covariance
