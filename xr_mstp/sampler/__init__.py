"""The compiled Markov chains: what both sweeps share, the chain loop, and merging."""
