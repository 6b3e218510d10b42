"""Two adaptive filters, the supervisor that mixes them, and the topology that couples them."""
