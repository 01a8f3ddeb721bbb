"""From a log to a result."""
