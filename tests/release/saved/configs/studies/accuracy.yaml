description: Pointwise MSE and intervals of auto on the paper's six problems, with logged and estimated probabilities.
study: mixedac_pl.studies.accuracy.Accuracy
problems: [env1, env2, door_open, drawer_open, button_press, faucet_open]
repetitions: 30
methods:
  auto_logged: {class_path: mixedac_pl.evaluation.auto.AutoEstimator, options: {behavior: logged}}
  # Estimates the behavior policy itself.
  auto: mixedac_pl.evaluation.auto.AutoEstimator
smoke:
  repetitions: 1
  problems:
    env1: {episodes: 6, options: {horizon: 8, reference_states: 5, rollouts: 4, start_rollouts: 10}}
