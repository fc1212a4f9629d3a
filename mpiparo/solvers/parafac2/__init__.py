"""PARAFAC2: slices X_k ≈ P_k B D_k Aᵀ, with orthonormal P_k."""
