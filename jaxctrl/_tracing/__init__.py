"""Loops, batches, fallbacks, derivative rules and users' functions, under JAX's transformations."""
