"""What a market desk derives from a forecast: scenarios, the day-ahead product and bids."""
