"""How a system responds: transition matrices, Gramians and simulation."""
