# The task of the paper's Env VI in a harder set-up, with the settings of our pilot study.
model:
  class_path: mixedac_pl.MixedAC
  init_args:
    published: true
    gamma: 0.9
    behavior:
      class_path: mixedac_pl.modules.MixtureBehavior
    features:
      class_path: mixedac_pl.modules.RandomFeatures
      init_args: {fourier: 64, tanh: 16, eta: 5, standardize: false}
    critic:
      class_path: mixedac_pl.modules.ConditionalMeanModule
      init_args: {hidden: 32, weight_decay: 0.0001}
    alphas: [0, 0.25, 0.5, 0.75, 1]
    ridge: 10
    solver: adamw
    selection: critic_scaled
data:
  class_path: mixedac_pl.datamodules.MetaWorldDataModule
  init_args:
    task: faucet-open-v3
    episodes: 85
    tuples_per_episode: 59
    truncated: true
