"""One model for each kind of plant, from which a new site starts. docs/new-plants.md has the method.

Constants here are assumed, unless a comment says that they were chosen on that page's tuning trials.
"""
