"""The default estimator, in five steps.

1. ``search.candidates``: families of fits, each valued on episodes that it has not seen.
2. ``search.ranking`` and ``search.stack``: weights on them, from their held-out residuals.
3. ``estimate.correction``: the mean of the stacked residuals under the estimated occupancy ratio.
4. ``estimate.error``: the parts of the interval.
5. ``checks.against_log``: the answer beside what the log says with no model of the state.
"""
