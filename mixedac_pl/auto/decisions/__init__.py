"""Single decisions, which have no Bellman equation: a regression, a model of the logger, and a doubly robust mean."""
