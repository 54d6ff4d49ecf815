"""Simulated markets: your own design, and the papers'."""

from mpecdemand.simulate.designs import dube_fox_su, interactive_effects, vincent, zero_shares
from mpecdemand.simulate.markets import Simulation, custom

__all__ = ["Simulation", "custom", "dube_fox_su", "interactive_effects", "vincent", "zero_shares"]
