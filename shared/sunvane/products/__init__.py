"""What is made of forecasts: portfolios, scenarios, warnings and market products."""
