"""Matrix functions and arithmetic. Nothing here knows of systems."""
