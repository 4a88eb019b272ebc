"""A quick way to land a batch of mildly nonlinear systems whose linear part is constant."""
