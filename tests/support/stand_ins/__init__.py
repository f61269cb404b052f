"""Loopback stand-ins for the weather services. Their weather is simulated."""
