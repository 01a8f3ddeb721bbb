# The paper's Env IV as inferred from its figures (docs/method.md), with the settings of our pilot study.
model:
  class_path: mixedac_pl.MixedAC
  init_args:
    published: true
    gamma: 0.9
    behavior:
      class_path: mixedac_pl.modules.MixtureBehavior
      init_args: {standardize: false}
    features:
      class_path: mixedac_pl.modules.RandomFeatures
      init_args: {fourier: 128, tanh: 32, eta: 1, standardize: false}
    critic:
      class_path: mixedac_pl.modules.ConditionalMeanModule
      init_args: {hidden: 32, weight_decay: 1.0e-3}
    alphas: [0, 0.25, 0.5, 0.75, 1]
    ridge: 0.1
    solver: adamw
    # As in the paper's table of pointwise errors: two splits, and alpha 0 answers.
    selection: null
data:
  class_path: mixedac_pl.datamodules.MetaWorldDataModule
  init_args:
    task: drawer-open-v3
    fixed_goal: true
    random_map: 0
    episodes: 85
    tuples_per_episode: 59
    # With one goal, every episode has the same first state.
    reference_states: 1
    rollouts: 400
    truncated: true
