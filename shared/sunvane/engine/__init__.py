"""What one site does at each event. Live services and backtests both drive this code."""
