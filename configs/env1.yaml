# The paper's Env I, with the paper's settings.
model:
  class_path: mixedac_pl.MixedAC
  init_args:
    gamma: 0.9
    behavior:
      class_path: mixedac_pl.modules.SoftmaxBehavior
      init_args: {columns: [0, 1, 2]}
    features:
      class_path: mixedac_pl.modules.RandomFeatures
      init_args: {fourier: 64, tanh: 32, eta: 5, standardize: false}
    critic:
      class_path: mixedac_pl.modules.ConditionalMeanModule
      init_args: {hidden: 32, weight_decay: 1.0e-4}
    alphas: [0, 0.25, 0.5, 0.75, 1]
    ridge: 10
    solver: adamw
    selection: critic_scaled
data:
  class_path: mixedac_pl.datamodules.SimulatedDataModule
  init_args:
    problem: env1
    episodes: 35
    tuples_per_episode: 58
    truncated: true
