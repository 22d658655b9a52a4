"""Places in arrays that both sweeps lay out alike."""

# The shifts w follow the k rows of the model's design, as λ follows their effects.
SKEW = -1
# Entries of a state's `refused`.
MATERN, SPLINE, SHIFTS = 0, 1, 2
