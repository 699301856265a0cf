"""Level 2 samples, what is expected of them, and the ever coarser means in which they are handled."""
