"""The sweep for presets whose indexes share one spatial correlation, as in the paper."""
