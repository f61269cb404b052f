"""The demo: a simulated fleet on a fast clock, through the real services."""
