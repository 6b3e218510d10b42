"""Where audio comes from and goes to: files and devices."""
