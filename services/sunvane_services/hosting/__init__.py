"""Wires services to a log, and gives them what they may not fetch themselves: time, files and a port."""
