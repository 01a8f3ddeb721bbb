description: Squared error of J for Mixed-AC, the three DICE methods, auto and the yardsticks.
study: mixedac_pl.studies.comparisons.Scalar
problems: [env1, env2, door_open, drawer_open, button_press, faucet_open]
repetitions: 100
methods:
  mixed_ac:
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac
    options: {behavior: paper}
    init_args: {selection: critic_scaled}
  dual_dice:
    class_path: mixedac_pl.baselines.DualDICE
    by_problem: &raw {env1: {standardize: false}, env2: {standardize: false}}
  gen_dice: {class_path: mixedac_pl.baselines.GenDICE, by_problem: *raw}
  best_dice: {class_path: mixedac_pl.baselines.BestDICE, by_problem: *raw}
  # Estimates the behavior policy itself.
  auto: mixedac_pl.evaluation.auto.AutoEstimator
  auto_logged: {class_path: mixedac_pl.evaluation.auto.AutoEstimator, options: &logged {behavior: logged}}
  pdis: {class_path: mixedac_pl.baselines.PDIS, options: *logged}
  snpdis: {class_path: mixedac_pl.baselines.SNPDIS, options: *logged}
  dr: {class_path: mixedac_pl.baselines.DoublyRobust, options: *logged}
  logged_return: mixedac_pl.baselines.LoggedReturn
  mean_reward: mixedac_pl.baselines.MeanReward
reduced:
  repetitions: 20
  methods.dual_dice.repetitions: 5
  methods.gen_dice.repetitions: 5
  methods.best_dice.repetitions: 5
  methods.gen_dice.init_args.updates: 2000
  methods.best_dice.init_args.updates: 5000
replica:
  reduced:
    repetitions: 5
    methods.gen_dice.init_args.updates: 2000
    methods.best_dice.init_args.updates: 5000
    methods.auto.problems: []
    methods.auto_logged.problems: []
    methods.dr.problems: []
smoke:
  repetitions: 2
  problems:
    env1: {episodes: 9, options: {horizon: 10, reference_states: 5, rollouts: 4, start_rollouts: 10}}
  methods.mixed_ac.init_args: {epochs: 2, solver: exact, fourier: 8, selection: critic_scaled}
  methods.dual_dice.init_args: &brief {updates: 3, batch_size: 16}
  methods.gen_dice.init_args: *brief
  methods.best_dice.init_args: *brief
  methods.auto.repetitions: 1
  methods.auto_logged.repetitions: 1
  methods.dr.init_args: {model: {hidden: 8, iterations: 2, steps: 2}}
