"""The kinds of system, and the checks on what users pass with them."""
