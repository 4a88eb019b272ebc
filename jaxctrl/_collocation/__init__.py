"""Responses on a mesh, by Radau collocation."""
