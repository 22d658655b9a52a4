"""The sweep for presets in which each index has its own spatial correlation.

An index's root splits its field into two independent layers: the zone-wide mean, and a white
contrast for each cell but its first. Both layers are regressions on the same terms, with errors
that persist from year to year, so most updates serve either.
"""
