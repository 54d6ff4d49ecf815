"""GMM: the plain and nested logit in closed form, and the MPEC."""
