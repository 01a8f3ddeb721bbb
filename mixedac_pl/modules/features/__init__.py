"""Bases: the functions in which a value is linear."""

from mixedac_pl.modules.features.fixed import FeatureMap, RandomFeatures

__all__ = ["FeatureMap", "RandomFeatures"]
