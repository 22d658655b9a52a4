"""A fit about itself: its display, its chains and its methods paragraph."""
