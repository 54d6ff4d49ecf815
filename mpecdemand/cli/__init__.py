"""The `mpecdemand` command: `main` parses its arguments, `commands` runs them, and `modelfile` reads model files."""
