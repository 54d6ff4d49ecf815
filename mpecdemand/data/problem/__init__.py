"""`Problem`: the data and the demand model, checked once.

Start with `problem.py`, which has the public class. `reading.py` builds a problem's contents step by step, and most
other files here are one of those steps. `model.py` has the half of a problem that works market by market, and
`parts.py` cuts that half into runs of markets for a cluster.
"""
