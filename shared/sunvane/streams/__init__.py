"""The log that services read and write, and the runner that drives a service over it."""
