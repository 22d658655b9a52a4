"""From draws to labelled results."""
