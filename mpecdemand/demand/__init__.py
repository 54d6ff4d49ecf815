"""The demand system at known parameters: shares, elasticities, welfare and survey statistics."""
