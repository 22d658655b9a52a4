"""Many fits of one input, set against each other or against a known truth."""
