# The settings that the paper selected, for its own random features and MetaWorld policies.
mixed_ac:
  env1:
    {fourier: 64, tanh: 32, eta: 5, ridge: 10, hidden: 32, weight_decay: 1.0e-4, standardize: false, tuples_per_episode: 58}
  env2:
    {fourier: 128, tanh: 16, eta: 1, ridge: 1.0e-5, hidden: 32, weight_decay: 1.0e-5, standardize: false, tuples_per_episode: 58}
  door_open:
    {fourier: 64, tanh: 16, eta: 100, ridge: 10, hidden: 64, weight_decay: 1.0e-5, standardize: false, tuples_per_episode: 59}
  drawer_open:
    {fourier: 64, tanh: 16, eta: 10, ridge: 0.1, hidden: 32, weight_decay: 1.0e-5, standardize: false, tuples_per_episode: 59}
  button_press:
    {fourier: 64, tanh: 16, eta: 10, ridge: 1, hidden: 32, weight_decay: 1.0e-3, standardize: false, tuples_per_episode: 59}
  faucet_open:
    {fourier: 128, tanh: 32, eta: 10, ridge: 1, hidden: 32, weight_decay: 1.0e-4, standardize: false, tuples_per_episode: 59}
fqe:
  env1: {hidden: 128, weight_decay: 1.0e-3, iterations: 100, steps: 25, standardize: false}
  env2: {hidden: 128, weight_decay: 1.0e-5, iterations: 50, steps: 25, standardize: false}
  door_open: {hidden: 64, weight_decay: 1.0e-3, iterations: 100, steps: 10}
  drawer_open: {hidden: 128, weight_decay: 1.0e-3, iterations: 100, steps: 25}
  button_press: {hidden: 128, weight_decay: 1.0e-4, iterations: 50, steps: 25}
  faucet_open: {hidden: 128, weight_decay: 1.0e-4, iterations: 50, steps: 25}
kernel_brm:
  env1: {ridge: 1.0e-5}
  env2: {ridge: 1.0e-8}
  door_open: {ridge: 1.0e-4}
  drawer_open: {ridge: 1.0e-4}
  button_press: {ridge: 1.0e-4}
  faucet_open: {ridge: 1.0e-4}
