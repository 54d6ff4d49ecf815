"""Firms: how they compete, the margins and costs that follow, and the prices that they would set after a change.

Start with `conduct.py`, which says what a way of competing must supply. `games/` holds each one, and `scenarios/` the
questions that users ask of them.
"""
