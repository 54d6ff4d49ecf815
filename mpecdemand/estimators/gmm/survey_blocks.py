"""A survey as a moment block: each statistic in the model less its observed value."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Block

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.linear_algebra import dependent_columns
from mpecdemand.demand.surveys.survey import Survey
from mpecdemand.estimators.gmm.blocks import MomentBlock
from mpecdemand.estimators.modeling.estimator import EstimatorModel
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.shocks.shock import Shock, Symbols
from mpecdemand.estimators.modeling.survey_statistics import DefinedStatistics, SurveyGaps
from mpecdemand.estimators.modeling.variables import values_of
from mpecdemand.inference.moments import SurveyPart

SUSPECT_RATIO = 0.2  # Of the sample size.


class SurveyMoments(MomentBlock):
    is_linear = True

    def __init__(self, estimator: EstimatorModel, survey: Survey, number: int) -> None:
        super().__init__(estimator, f"survey{number}", np.eye(len(survey.observed)))
        self.survey, self._gaps = survey, SurveyGaps(survey.design, estimator.shocks, survey.observed)

    @property
    def label(self) -> str:
        return f"the survey {self.survey.name}"

    def shock(self, shocks: Shocks) -> Shock:
        own = shocks is self.estimator.shocks
        return self._gaps if own else SurveyGaps(self.survey.design, shocks, self.survey.observed)

    def declare(self, symbols: Symbols | None) -> None:
        self.estimator.model.add_component(f"{self.name}_definition", block := Block())
        self._definition = DefinedStatistics(block, self.estimator, self._gaps, self.variables)

    def refresh(self) -> None:
        self._definition()

    def definitions(self) -> list[Any]:
        return self._definition.rows()

    def sample(self) -> SurveyPart:
        values, given = values_of(self.estimator.parameters), self.survey.covariance
        covariance = self._model_covariance() if given is None else given
        return SurveyPart(self._gaps.values(values), covariance, partial(self._gaps.slopes, values))

    def _model_covariance(self) -> Array:
        survey, texts = self.survey, [statistic.text for statistic in self.survey.design.statistics]
        covariance = self._gaps.fitted.covariance(values_of(self.estimator.inversion.theta)) / survey.observations
        sizes = np.sqrt(np.diag(covariance).clip(1e-300))
        for m, others in dependent_columns(covariance / np.outer(sizes, sizes), np.ones(len(sizes)), 1e-10).items():
            reason = f"follows from {listing(repr(texts[k]) for k in others)}" if others else "has no sampling error"
            raise InputError(f"In the survey '{survey.name}', '{texts[m]}' {reason}. Remove it.")
        return covariance

    def table(self, part: SurveyPart) -> pd.DataFrame:
        survey, names = self.survey, ["survey", "moment"]
        index = pd.MultiIndex.from_product([[survey.name], [s.text for s in survey.design.statistics]], names=names)
        z = -part.values / np.sqrt(np.diag(part.covariance))
        return pd.DataFrame({"observed": survey.observed, "fitted": survey.observed + part.values, "z": z}, index)

    def caution(self) -> str | None:
        survey = self.survey
        if survey.covariance is None:
            return None
        ratio = np.median(np.diag(survey.covariance) / np.diag(self._model_covariance()))
        if ratio < max(SUSPECT_RATIO * survey.observations, 20):
            return None
        return (
            f"The covariance of the survey '{survey.name}' is {ratio:,.0f} times the model's. It is taken as that of "
            "the observed values: if it is for one observation, divide it by observations."
        )
