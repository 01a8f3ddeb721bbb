# The paper's Env II, with the settings of our pilot study.
model:
  class_path: mixedac_pl.MixedAC
  init_args:
    published: true
    gamma: 0.9
    behavior:
      class_path: mixedac_pl.modules.SoftmaxBehavior
      init_args: {columns: [0, 1, 2]}
    features:
      class_path: mixedac_pl.modules.RandomFeatures
      init_args: {fourier: 128, tanh: 32, eta: 0.25, standardize: false}
    critic:
      class_path: mixedac_pl.modules.ConditionalMeanModule
      init_args: {hidden: 64, weight_decay: 1.0e-05}
    alphas: [0, 0.25, 0.5, 0.75, 1]
    ridge: 1.0e-05
    solver: adamw
    selection: critic_scaled
data:
  class_path: mixedac_pl.datamodules.SimulatedDataModule
  init_args:
    problem: env2
    episodes: 35
    tuples_per_episode: 58
    truncated: true
