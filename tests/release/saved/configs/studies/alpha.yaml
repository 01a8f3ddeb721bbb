description: Squared bias, variance and MSE of Mixed-AC at each alpha.
study: mixedac_pl.studies.mixing.AlphaSweep
problems: [env1, env2, door_open, drawer_open, button_press, faucet_open]
repetitions: 100
methods:
  mixed_ac:
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac
    options: {behavior: paper}
reduced:
  repetitions: 20
smoke:
  repetitions: 2
  problems:
    env1: {episodes: 9, options: {horizon: 10, reference_states: 5, rollouts: 4, start_rollouts: 10}}
  methods.mixed_ac.init_args: {epochs: 2, solver: exact, fourier: 8}
