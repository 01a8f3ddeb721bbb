"""From rows to episodes: the pass over a table, their order, and where they wait."""
