"""`combined`: a site's or a portfolio's own forecasts pooled with its vendors'."""
