"""Time-invariant linear systems: the transition matrix, Gramians and steering.

Two methods solve every problem here. `direct` is tried first, and says which of its answers can be
trusted. `square_root` solves the rest.
"""
