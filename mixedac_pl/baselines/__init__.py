"""Other estimators."""
