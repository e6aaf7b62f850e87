"""What needs no JAX: users' containers and labels, checks, text, display and atomic files."""
