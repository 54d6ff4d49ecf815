"""The share equations as IPOPT sees them, with a file for each formulation."""
