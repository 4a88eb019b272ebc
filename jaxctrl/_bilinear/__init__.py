"""Steering x⁺ = (A + uI)x. The controls are found on the host, as their number varies."""
