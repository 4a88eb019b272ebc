"""Controllability tests and canonical forms."""
