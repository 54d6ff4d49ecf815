"""The demand and cost shocks as functions of the parameters, whether the markets are here or on a cluster."""
