"""Declaring the Pyomo components that the estimators share. Nothing here solves."""
