"""What every result is made with: a fit's contents, periods, and the way to the grid."""
