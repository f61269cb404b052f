"""Live scores: each reading is paired with every earlier forecast of it, as they arrive."""
