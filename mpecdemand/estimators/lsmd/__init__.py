"""The least squares-minimum distance estimator of Moon, Shum and Weidner, for interactive fixed effects."""
