"""Trends in gridded climate extremes from a multivariate spatial skew-t process."""
