description: The two rules for selecting alpha, against the best alpha of each log.
study: mixedac_pl.studies.mixing.Selection
problems: [env1, env2, door_open, drawer_open, button_press, faucet_open]
repetitions: 100
methods:
  critic_scaled:
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac
    options: {behavior: paper}
    init_args: {selection: critic_scaled}
  studentized:
    class_path: mixedac_pl.studies.PaperRecipe
    tuned: mixed_ac
    options: {behavior: paper}
    init_args: {selection: studentized}
reduced:
  repetitions: 20
smoke:
  repetitions: 2
  problems:
    env1: {episodes: 9, options: {horizon: 10, reference_states: 5, rollouts: 4, start_rollouts: 10}}
  methods.critic_scaled.init_args: {epochs: 2, solver: exact, fourier: 8, selection: critic_scaled}
  methods.studentized.init_args: {epochs: 2, solver: exact, fourier: 8, selection: studentized}
