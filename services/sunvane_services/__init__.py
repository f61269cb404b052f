"""Sunvane's services and its command line."""
