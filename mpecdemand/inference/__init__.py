"""Weights, standard errors and tests for estimators that rest on moments.

Each module imports only those above it in this list.

- `parts`: one block of moments, which is a sum over the products table or comes from a survey.
- `kinds`: a class for each assumption about the errors ("robust", "unadjusted", "cluster" and "jackknife").
- `moments`: the blocks stacked, with their joint covariance.
- `covariance`: from that covariance to weights, to the estimates' covariance, and to Hansen's J.
- `weighting`: GMM's options, steps and weight matrices.
- `jackknife`: the estimates' covariance from leaving out one cluster at a time.
- `inference`: all that an estimator reports about sampling error, in one call.
- `strength`: first-stage statistics for weak instruments.

Moments here are sums and not means, and their instruments are orthonormal. So no formula divides by the number of
rows, and the weight matrix of 2SLS is the identity.
"""
