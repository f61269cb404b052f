"""Runs services on a log, and gives them the clock, the history files and an HTTP port."""
