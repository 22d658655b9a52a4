"""How extremes come together: chi, predictive fields and compound events."""
