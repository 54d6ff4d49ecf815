"""Survey statistics (micro moments): reading them, and their values in the model."""
