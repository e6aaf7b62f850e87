"""Tables of p-values, in and out. Nothing here imports JAX."""
