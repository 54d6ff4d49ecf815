"""`Problem`: the data and the demand model, checked once."""
