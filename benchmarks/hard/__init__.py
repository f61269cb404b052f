"""Storms, broken feeds and outages, injected into the public data sets."""
