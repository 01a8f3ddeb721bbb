"""``improve``: learn a policy from a log, and value it on episodes that it has not seen."""
