"""Power and error rates under a model: by simulation, exactly, and as something to optimise."""
