"""Which variables are indexes, and what their names and units say of them."""
