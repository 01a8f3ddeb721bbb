description: One full-length run of each DICE method on Env I, to show what fewer updates cost.
study: mixedac_pl.studies.comparisons.Updates
problems: [env1]
repetitions: 1
methods:
  dual_dice:
    class_path: mixedac_pl.baselines.DualDICE
    by_problem: &raw {env1: {standardize: false}, env2: {standardize: false}}
  gen_dice: {class_path: mixedac_pl.baselines.GenDICE, by_problem: *raw}
  best_dice: {class_path: mixedac_pl.baselines.BestDICE, by_problem: *raw}
smoke:
  repetitions: 2
  problems:
    env1: {episodes: 9, options: {horizon: 10, reference_states: 5, rollouts: 4, start_rollouts: 10}}
  methods.dual_dice.init_args: &brief {updates: 3, batch_size: 16}
  methods.gen_dice.init_args: *brief
  methods.best_dice.init_args: *brief
