"""The direct method: the Gramian by doubling in ordinary precision, and iterative refinement.

Every result comes with whether it can be trusted. Without a cost, small systems double a factor of
the Gramian, and their arrays may have a batch on the last axis.
"""
