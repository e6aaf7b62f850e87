"""Group-sequential tests: spending functions, their bounds, and sequential p-values. Concrete calls need no JAX."""
