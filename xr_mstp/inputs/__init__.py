"""From files and Datasets to plain arrays of years, cells and indexes, and the way back."""
