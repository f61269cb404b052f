"""One model for each kind of plant, from which a new site starts. docs/new-plants.md has the method.

Unless a comment says otherwise, constants here were chosen on the tuning trials of that page.
"""
