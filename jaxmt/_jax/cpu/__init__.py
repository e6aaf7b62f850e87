"""What only the CPU needs: its own kernels, sorts on the host, and ways around XLA's faults there."""
