description: How often auto's intervals cover on Markov problems, how wide they are, and its error beside SNPDIS.
study: mixedac_pl.studies.accuracy.Accuracy
settings: {baseline: auto_starts}
problems: [env1, cartpole, lqr, tabular]
repetitions: 100
methods:
  auto_starts: {class_path: mixedac_pl.evaluation.auto.AutoEstimator, options: &starts {behavior: logged, starts: true}}
  # Only here do the evaluation states differ from the starts.
  auto_logged: {class_path: mixedac_pl.evaluation.auto.AutoEstimator, options: {behavior: logged}, problems: [env1]}
  snpdis: {class_path: mixedac_pl.baselines.SNPDIS, options: *starts}
smoke:
  repetitions: 1
  problems:
    env1: {episodes: 6, options: {horizon: 8, reference_states: 5, rollouts: 4, start_rollouts: 10}}
