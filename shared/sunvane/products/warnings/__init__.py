"""Warnings of storms, ramps, icing and snow, each with a period, a probability and a size."""
