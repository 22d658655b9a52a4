"""The compiled Markov chain: one function per update, warm-up and the chain loop."""
