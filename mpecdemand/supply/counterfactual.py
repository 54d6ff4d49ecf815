from mpecdemand.supply.scenarios.counterfactual import Counterfactual as Counterfactual  # TRANSITIONAL
