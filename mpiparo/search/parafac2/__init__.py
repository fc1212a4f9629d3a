"""The search for a PARAFAC2 model."""
