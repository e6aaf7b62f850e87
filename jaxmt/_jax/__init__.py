"""All that is about JAX and not about statistics. Importing this package does not import JAX."""
