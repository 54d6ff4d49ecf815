"""Firms' first-order conditions, and the margins and cost shocks that they imply."""
