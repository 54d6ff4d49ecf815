"""Looking for the lowest minimum, as far as the evidence calls for."""
