"""The estimators. Each declares its program, lists its steps, and makes its results."""
