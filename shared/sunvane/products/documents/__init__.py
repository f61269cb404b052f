"""Files for others: schedules for grid operators, and bids in the user's own layout."""
