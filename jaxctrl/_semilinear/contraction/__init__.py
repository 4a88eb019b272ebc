"""Whether, and how fast, the iteration that steers a semilinear system contracts."""
