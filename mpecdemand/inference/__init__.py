"""Weights, standard errors and tests for estimators that rest on moments."""
