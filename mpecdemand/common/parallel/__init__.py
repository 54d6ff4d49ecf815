"""One mechanism for many solves: starts, bootstraps and Monte Carlo studies."""
