"""Files and message bodies, as people really save them, turned into rows."""
