description: How often a difference is claimed when the target is the logger itself.
study: mixedac_pl.studies.decisions.NullVerdict
problems: [env1, cartpole, lqr, tabular, door_open]
repetitions: 20
first_seed: 1000
methods:
  auto: mixedac_pl.evaluation.auto.AutoEstimator
reduced:
  problems: [env1]
smoke:
  repetitions: 1
  problems:
    env1: {episodes: 12, options: {horizon: 10}}
