"""From a solved model to its `Results`: flags, shadow prices, diagnostics and warnings."""
