"""Trends and return levels at places without a gauge."""
