"""Numerical methods that the models share. They know nothing of weather or power."""
