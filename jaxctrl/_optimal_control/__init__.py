"""Lowering the energy of a plan, within bounds on its inputs."""
