"""FRAC, the fast, robust and approximately correct estimator of Salanie and Wolak."""
