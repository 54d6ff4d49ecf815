"""Building blocks of Pyomo models: variables, long expressions, grey boxes, and the record of who declared what."""
