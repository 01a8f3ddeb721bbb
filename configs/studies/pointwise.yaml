description: Pointwise MSE of Mixed-AC at alpha 0, FQE, kernel BRM, auto and the yardsticks.
study: mixedac_pl.studies.comparisons.Pointwise
problems: [env1, env2, door_open, drawer_open, button_press, faucet_open]
repetitions: 100
methods:
  mixed_ac:
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac
    options: {behavior: paper}
  mixed_ac_paper_settings:
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac
    options: {behavior: paper}
    tuning: paper
  # With the logger's true probabilities, to tell the method's error from its behavior model's.
  mixed_ac_logged:
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac_logged
    options: {behavior: logged}
  fqe:
    class_path: mixedac_pl.baselines.FQE
    tuned: fqe
    init_args: {action_samples: 64}
    options: {split: fit}
  # The paper gives FQE half of the log. This gives it all that auto sees.
  fqe_whole_log:
    class_path: mixedac_pl.baselines.FQE
    tuned: fqe
    init_args: {action_samples: 64}
  kernel_brm:
    class_path: mixedac_pl.baselines.KernelBRM
    tuned: kernel_brm
    options: {behavior: paper, split: fit}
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
  methods.fqe_whole_log.init_args.action_samples: 8
replica:
  methods.mixed_ac_logged.tuned: mixed_ac
  reduced:
    repetitions: 20
    methods.fqe.init_args.action_samples: 8
    methods.mixed_ac_logged.problems: []
    methods.fqe_whole_log.problems: []
    methods.auto.problems: []
    methods.auto_logged.problems: []
    methods.dr.problems: []
smoke:
  repetitions: 2
  problems:
    env1: {episodes: 9, options: {horizon: 10, reference_states: 5, rollouts: 4, start_rollouts: 10}}
  methods.mixed_ac.init_args: &quick {epochs: 2, solver: exact, fourier: 8}
  methods.mixed_ac_paper_settings.init_args: *quick
  methods.mixed_ac_logged.init_args: *quick
  methods.fqe.init_args: &brief {hidden: 8, iterations: 2, steps: 2}
  methods.fqe_whole_log.init_args: *brief
  methods.auto.repetitions: 1
  methods.auto_logged.repetitions: 1
  methods.dr.init_args: {model: {hidden: 8, iterations: 2, steps: 2}}
