"""Generated scenes and simulations that measure the canceller."""
