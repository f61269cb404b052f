"""Drift: lasting changes in how a site's power follows its weather forecasts.

`monitor` follows a site's inbox and keeps its days in `store`. For each finished day, `evidence`
gives a log likelihood ratio for each fault, and `cusum` adds those up until one raises an alert.

The thresholds, the weights of the cross-checks and the limits on their share were chosen on the
public data sets before their test periods. For the other constants there is no record of tuning.
docs/drift.md measures all of them together.
"""
