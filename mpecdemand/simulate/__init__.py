"""Simulated data with known parameters, for Monte Carlo studies and for tests.

`custom` adds shares, and perhaps prices, to your own table of products. `dube_fox_su`, `vincent`, `zero_shares` and
`interactive_effects` are the designs of four papers. Each returns a `Simulation`, from which `survey` can draw
respondents.
"""

from mpecdemand.simulate.designs import dube_fox_su, interactive_effects, vincent, zero_shares
from mpecdemand.simulate.markets import Simulation, custom
from mpecdemand.simulate.surveys import survey

__all__ = ["Simulation", "custom", "dube_fox_su", "interactive_effects", "survey", "vincent", "zero_shares"]
