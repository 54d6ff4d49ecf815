"""Simulated markets: your own design, and the papers'."""

from mpecdemand.simulate.designs import dube_fox_su, interactive_effects, vincent, zero_shares
from mpecdemand.simulate.markets import Simulation, custom
from mpecdemand.simulate.surveys import survey

__all__ = ["Simulation", "custom", "dube_fox_su", "interactive_effects", "survey", "vincent", "zero_shares"]
