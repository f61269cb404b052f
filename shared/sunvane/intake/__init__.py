"""From what senders provide to a site's ordered inbox. The live system and backtests share it."""
