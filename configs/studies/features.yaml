description: Ranks the readings of the paper's feature map on pilot logs of Env I, Env II and the replica.
study: mixedac_pl.studies.pilot.Pilot
problems:
  env1:
  env2:
  # As in setups/replica.yaml.
  door_open: &task
    options: {fixed_goal: true, random_map: 0, reference_states: 1, rollouts: 400}
    behavior: {standardize: false}
  drawer_open: *task
  button_press: *task
  faucet_open: *task
repetitions: 5
first_seed: 500
# The widths and the critic are those that the paper selected. Eta and the ridge depend on the scale, so they are tuned.
tuning: paper
methods:
  standardized: &method
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac
    init_args: {standardize: true, tanh_bias: true}
    options:
      behavior: paper
      grid:
        eta: [0, 0.1, 0.25, 0.5, 1, 2, 5, 10, 50, 100]
        ridge: [1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2, 0.1, 1, 10]
  standardized_no_bias: {<<: *method, init_args: {standardize: true, tanh_bias: false}}
  raw: {<<: *method, init_args: {standardize: false, tanh_bias: true}}
  raw_no_bias: {<<: *method, init_args: {standardize: false, tanh_bias: false}}
smoke:
  repetitions: 1
  problems:
    env1: &tiny {episodes: 6, options: {horizon: 10, reference_states: 5, rollouts: 4}}
    env2: *tiny
  methods.standardized.options.grid: &few {fourier: [4, 8], eta: [0.5, 1], epochs: [2], solver: [exact], ridge: [0.01, 1]}
  methods.standardized_no_bias.options.grid: *few
  methods.raw.options.grid: *few
  methods.raw_no_bias.options.grid: *few
