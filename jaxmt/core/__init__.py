"""Error rates, their matrices, and the stepwise rules: the layer that runs under jit, vmap and grad."""
