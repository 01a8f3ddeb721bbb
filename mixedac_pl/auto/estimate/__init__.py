"""From stacked candidates to an estimate: the correction, the error and the stored model."""
