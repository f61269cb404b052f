"""Scoring forecasts against readings, live and in reports, and watching for drift."""
