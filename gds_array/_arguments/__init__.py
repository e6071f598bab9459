"""Arrays, scalars, `rng` and memory: each converted and checked once."""
