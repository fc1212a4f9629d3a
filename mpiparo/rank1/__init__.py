"""Best rank-1 approximation, batched over independent problems."""
