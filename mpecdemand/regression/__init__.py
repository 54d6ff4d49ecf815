"""Linear regression and its inference, on arrays."""
