# Mixed-AC with its defaults, on MetaWorld's door. Any other data module will do in its place.
model:
  class_path: mixedac_pl.MixedAC
  init_args:
    gamma: 0.9
data:
  class_path: mixedac_pl.datamodules.MetaWorldDataModule
  init_args:
    task: door-open-v3
    episodes: 85
    reference_states: 40
    rollouts: 5
