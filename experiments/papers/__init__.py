"""One module for each paper, whose `comparisons()` yields its published values with ours."""
