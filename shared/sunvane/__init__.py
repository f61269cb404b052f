"""Sunvane's library. `docs/architecture.md` names the parts that are public."""
