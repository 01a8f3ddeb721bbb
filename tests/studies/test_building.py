import copy

from mixedac_pl.studies.building import build


def test_building_leaves_the_settings_as_they_were():
    recipes = [{"focus": 0, "residual": "MixedResidual"}]
    settings = {"search": {"class_path": "mixedac_pl.Search", "init_args": {"recipes": recipes}}}
    before = copy.deepcopy(settings)
    build("mixedac_pl.AutoEstimator", settings)
    assert settings == before
