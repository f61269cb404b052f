"""Settlement: what each step earned, from what was sold, what was metered and the prices."""
