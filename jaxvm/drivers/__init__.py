"""Loops that drive a solver with an objective written in JAX."""
