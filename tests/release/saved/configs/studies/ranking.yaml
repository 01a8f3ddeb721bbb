description: Rank eight policies of graded quality from one log, with Spearman correlation and regret@1.
study: mixedac_pl.studies.decisions.Ranking
problems: [cartpole, door_open]
repetitions: 20
first_seed: 1000
methods:
  auto: mixedac_pl.evaluation.auto.AutoEstimator
  snpdis: mixedac_pl.baselines.SNPDIS
smoke:
  repetitions: 1
  problems:
    lqr: {episodes: 12, options: {horizon: 10}}
  methods:
    snpdis: mixedac_pl.baselines.SNPDIS
