# Written by: mixedac study pilot --reduced
# Chosen with the true values, which no user has. The error of the best of many candidates is optimistic.
mixed_ac:
  env1: {eta: 0.25, fourier: 128, hidden: 64, ridge: 0.01, standardize: false, tanh: 8, tuples_per_episode: 58, weight_decay: 1.0e-05}
  env2: {eta: 0.25, fourier: 128, hidden: 64, ridge: 1.0e-05, standardize: false, tanh: 32, tuples_per_episode: 58, weight_decay: 1.0e-05}
  door_open: {eta: 0.5, fourier: 64, hidden: 64, ridge: 0.0001, standardize: false, tanh: 32, tuples_per_episode: 59, weight_decay: 1.0e-05}
  drawer_open: {eta: 1, fourier: 64, hidden: 32, ridge: 1, standardize: false, tanh: 32, tuples_per_episode: 59, weight_decay: 1.0e-05}
  button_press: {eta: 2, fourier: 64, hidden: 32, ridge: 10, standardize: false, tanh: 32, tuples_per_episode: 59, weight_decay: 0.001}
  faucet_open: {eta: 5, fourier: 64, hidden: 32, ridge: 10, standardize: false, tanh: 16, tuples_per_episode: 59, weight_decay: 0.0001}
mixed_ac_logged:
  env1: {eta: 0.1, fourier: 64, hidden: 32, ridge: 0.01, standardize: false, tanh: 32, tuples_per_episode: 58, weight_decay: 0.0001}
  env2: {eta: 0.1, fourier: 128, hidden: 32, ridge: 1.0e-05, standardize: false, tanh: 16, tuples_per_episode: 58, weight_decay: 1.0e-05}
  door_open: {eta: 1, fourier: 64, hidden: 64, ridge: 0.001, standardize: false, tanh: 16, tuples_per_episode: 59, weight_decay: 1.0e-05}
  drawer_open: {eta: 0.1, fourier: 64, hidden: 32, ridge: 0.001, standardize: false, tanh: 16, tuples_per_episode: 59, weight_decay: 1.0e-05}
  button_press: {eta: 1, fourier: 64, hidden: 32, ridge: 0.1, standardize: false, tanh: 16, tuples_per_episode: 59, weight_decay: 0.001}
  faucet_open: {eta: 1, fourier: 128, hidden: 32, ridge: 1.0e-05, standardize: false, tanh: 32, tuples_per_episode: 59, weight_decay: 0.0001}
kernel_brm:
  env1: {ridge: 1.0e-08}
  env2: {ridge: 1.0e-07}
  door_open: {ridge: 0.001}
  drawer_open: {ridge: 0.001}
  button_press: {ridge: 0.01}
  faucet_open: {ridge: 1.0e-05}
fqe:
  env1: {action_samples: 8, hidden: 128, iterations: 50, standardize: false, steps: 25, weight_decay: 1.0e-05}
  env2: {action_samples: 8, hidden: 128, iterations: 50, standardize: false, steps: 25, weight_decay: 0.001}
  door_open: {action_samples: 8, hidden: 64, iterations: 100, steps: 25, weight_decay: 1.0e-05}
  drawer_open: {action_samples: 8, hidden: 128, iterations: 100, steps: 10, weight_decay: 0.0001}
  button_press: {action_samples: 8, hidden: 64, iterations: 100, steps: 25, weight_decay: 1.0e-05}
  faucet_open: {action_samples: 8, hidden: 128, iterations: 100, steps: 25, weight_decay: 0.001}
