description: Auto with one part taken away at a time.
study: mixedac_pl.studies.accuracy.Accuracy
settings: {baseline: auto_logged}
problems: [env1, door_open, drawer_open, cartpole]
repetitions: 30
methods:
  auto_logged: &auto {class_path: mixedac_pl.evaluation.auto.AutoEstimator, options: {behavior: logged}}
  no_history: {<<: *auto, init_args: {history: []}}
  no_learned_metric:
    <<: *auto
    init_args:
      search: {class_path: mixedac_pl.Search, init_args: {learned_features: []}}
  no_adaptive_critic:
    <<: *auto
    init_args:
      search: {class_path: mixedac_pl.Search, init_args: {adaptive_features: []}}
  squared_residual:
    <<: *auto
    init_args:
      search: {class_path: mixedac_pl.Search, init_args: {rule: SquaredResidualRule}}
  best_single:
    <<: *auto
    init_args:
      search: {class_path: mixedac_pl.Search, init_args: {rule: {nearest: 1, resamples: 0}}}
  no_caution:
    <<: *auto
    init_args:
      search: {class_path: mixedac_pl.Search, init_args: {rule: {caution: 0}}}
  one_step_only:
    <<: *auto
    init_args:
      search: {class_path: mixedac_pl.Search, init_args: {recipes: [{focus: 0}, {focus: 1}, {focus: 0.5}]}}
  no_focus:
    <<: *auto
    init_args:
      search:
        class_path: mixedac_pl.Search
        init_args: {recipes: [{focus: 0}, {residual: TracedResidual, alphas: [0.5, 1]}]}
  uncentered:
    <<: *auto
    init_args:
      search:
        class_path: mixedac_pl.Search
        init_args: {recipes: [{focus: 0, residual: MixedResidual}, {focus: 1, residual: MixedResidual}]}
smoke:
  repetitions: 1
  problems:
    env1: {episodes: 4, options: {horizon: 8, reference_states: 5, rollouts: 4, start_rollouts: 10}}
