"""Time-invariant linear systems: transition matrices, Gramians and steering."""
