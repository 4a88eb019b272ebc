"""Steering with a quadratic cost on the states and the inputs."""
