"""Plans, the rule for whether one lands, and its independent check."""
