"""Sharma and George's iteration, and its certificate."""
