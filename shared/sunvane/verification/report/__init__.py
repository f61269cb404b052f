"""Scoring a table of forecasts against readings, and writing the result as CSV and a page."""
