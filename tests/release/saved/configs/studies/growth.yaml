description: The error of J as the log grows tenfold, for auto and SNPDIS.
study: mixedac_pl.studies.accuracy.Accuracy
settings: {baseline: auto_starts}
problems:
  cartpole:
  cartpole_10x: {name: cartpole, episodes: 1000}
  lqr:
  lqr_10x: {name: lqr, episodes: 800}
  tabular:
  tabular_10x: {name: tabular, episodes: 2500}
repetitions: 30
methods:
  auto_starts: {class_path: mixedac_pl.evaluation.auto.AutoEstimator, options: &starts {behavior: logged, starts: true}}
  snpdis: {class_path: mixedac_pl.baselines.SNPDIS, options: *starts}
smoke:
  repetitions: 1
  problems:
    lqr: {episodes: 6, options: {horizon: 8, reference_states: 5}}
