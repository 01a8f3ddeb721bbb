description: Mixed-AC with ratios self-normalized or not and the target's density exact or estimated.
study: mixedac_pl.studies.ratios.RatioSensitivity
problems: [door_open, drawer_open, button_press, faucet_open]
repetitions: 20
methods:
  mixed_ac:
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac
    options: {behavior: paper}
smoke:
  repetitions: 2
  problems:
    env1: {episodes: 9, options: {horizon: 10, reference_states: 5, rollouts: 4, start_rollouts: 10}}
  methods.mixed_ac.init_args: {epochs: 2, solver: exact, fourier: 8}
