"""A simulated fleet under load. It reads /proc, so it needs Linux."""
