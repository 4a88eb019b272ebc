"""Least-energy inputs, the plans that hold them, and their verification."""
