"""Looking at the data before fitting: Sen's slope, the F-madogram and marginal fits."""
