"""The integrator behind `simulate` and `verify`."""
