description: Tunes Mixed-AC, FQE and kernel BRM on pilot logs, using the true values.
study: mixedac_pl.studies.pilot.Pilot
problems: [env1, env2, door_open, drawer_open, button_press, faucet_open]
repetitions: 5
first_seed: 500
# The grids are the paper's, and for FQE standardize, which it leaves open. What a grid leaves out keeps the paper's value.
tuning: paper
methods:
  mixed_ac:
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac
    options:
      behavior: paper
      grid:
        fourier: [64, 128]
        tanh: [8, 16, 32]
        eta: [0, 0.1, 0.25, 0.5, 1, 2, 5, 10, 50, 100]
        hidden: [32, 64]
        weight_decay: [1.0e-5, 1.0e-4, 1.0e-3]
        ridge: &ridges [1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2, 0.1, 1, 10]
  # Not in the paper: with the logger's true probabilities, to tell the method's error from its behavior model's.
  mixed_ac_logged:
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac
    options:
      behavior: logged
      grid: {eta: [0.1, 1, 10, 100], ridge: *ridges}
  kernel_brm:
    class_path: mixedac_pl.baselines.KernelBRM
    options:
      behavior: paper
      split: fit
      grid:
        ridge: [1.0e-8, 1.0e-7, 1.0e-6, 1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2, 0.1, 1]
  fqe:
    class_path: mixedac_pl.baselines.FQE
    tuned: fqe
    options:
      split: fit
      grid:
        standardize: [true, false]
        hidden: [64, 128]
        weight_decay: [1.0e-5, 1.0e-4, 1.0e-3]
        steps: [10, 25]
        iterations: [50, 100]
reduced:
  methods.mixed_ac.options.held:
    door_open: &critic [hidden, weight_decay]
    drawer_open: *critic
    button_press: *critic
    faucet_open: *critic
  methods.fqe.options.held:
    door_open: &ours [standardize]
    drawer_open: *ours
    button_press: *ours
    faucet_open: *ours
  methods.fqe.init_args.action_samples: 8
replica:
  tuning: paper
  methods.fqe.options.grid.standardize: [false]
  reduced:
    methods.mixed_ac.options.held:
      door_open: &sizes [fourier, tanh, hidden, weight_decay]
      drawer_open: *sizes
      button_press: *sizes
      faucet_open: *sizes
    methods.mixed_ac.options.grid.eta: [1, 2, 5, 10, 100]
    methods.mixed_ac_logged.problems: []
    methods.fqe.problems: []
smoke:
  repetitions: 1
  problems:
    env1: {episodes: 6, options: {horizon: 10, reference_states: 5, rollouts: 4}}
  methods.mixed_ac.options.grid: {eta: [1], epochs: [2], solver: [exact], ridge: [0.01, 1]}
  methods.mixed_ac_logged.options.grid: {epochs: [2], solver: [exact], ridge: [1]}
  methods.fqe.options.grid: {hidden: [8], steps: [2], iterations: [1, 2]}
