"""Judging readings. A doubtful reading is flagged and kept, never deleted."""
