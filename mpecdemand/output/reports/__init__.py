"""Tables, plots, pages and diagnoses for people to read."""
