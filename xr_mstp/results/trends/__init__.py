"""Trends and curves, of cells and of regions."""
