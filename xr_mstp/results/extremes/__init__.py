"""Return levels, and the margins that they come from."""
