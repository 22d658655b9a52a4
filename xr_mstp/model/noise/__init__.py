"""The noise of the model: Matérn correlation, the skew-t, its chi, and simulation."""
