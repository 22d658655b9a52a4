"""The package's warnings."""


class FitWarning(UserWarning):
    """A result is incomplete or needs care: cells were left out, or a zone failed."""


class ConvergenceWarning(FitWarning):
    """The chains of some zone are too short to be trusted."""
