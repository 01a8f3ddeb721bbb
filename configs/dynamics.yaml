# A model of the process alone, with its defaults written out. Any other data module will do in this one's place.
model:
  class_path: mixedac_pl.modules.DynamicsModule
  init_args:
    hidden: 64
    steps: 500
    batch_size: 256
    lr: 0.03
    weight_decay: 0.05
    copies: 5
data:
  class_path: mixedac_pl.datamodules.SimulatedDataModule
  init_args:
    problem: swing_up
