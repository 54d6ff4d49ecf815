"""Where an estimator starts, how IPOPT is led from there, and where its search looks."""
