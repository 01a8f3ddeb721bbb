# What --replica changes in every study: the paper's MetaWorld tasks, as inferred from its figures (docs/method.md).
problems:
  door_open: &task
    # With one goal, every episode has the same first state.
    options: {fixed_goal: true, random_map: 0, reference_states: 1, rollouts: 400}
    behavior: {standardize: false}
  drawer_open: *task
  button_press: *task
  faucet_open: *task
tuning: replica
smoke.problems:
  door_open:
    episodes: 9
    options: {fixed_goal: true, random_map: 0, horizon: 10, reference_states: 1, rollouts: 2, start_rollouts: 2}
    behavior: {standardize: false, epochs: 2}
