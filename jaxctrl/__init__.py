"""Least-energy steering of dynamical systems in JAX."""
