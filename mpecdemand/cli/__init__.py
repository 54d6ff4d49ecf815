"""The `mpecdemand` command and its model files."""
