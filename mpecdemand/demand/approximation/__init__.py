"""The expansion of inverse demand in the spread of tastes, on which FRAC rests.

The source is Salanié and Wolak (2019), and section numbers in these modules are theirs.

- `expansion`: the artificial regressors, from arrays of shares and characteristics.
- `equation`: a problem's estimating equation, as a list of named terms.
- `moments`: from the moments of tastes, which are that equation's coefficients, to the model's parameters.
- `slopes`: the sign of each product's own slope of demand, to the same order.
"""
