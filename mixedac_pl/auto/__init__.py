"""The default estimator: a search over settings of the value module, its refit and its checks."""
