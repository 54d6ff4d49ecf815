"""Calibration: parameters from a few margins, elasticities or diversions, with no instruments."""
