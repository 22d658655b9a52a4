"""Where and when: grids, stations, projections, dates and years, and the `Layout` of them."""
