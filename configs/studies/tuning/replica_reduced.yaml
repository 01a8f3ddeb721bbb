# Written by: mixedac study pilot --replica --reduced
# Chosen with the true values, which no user has. The error of the best of many candidates is optimistic.
mixed_ac:
  door_open: {eta: 1, fourier: 64, hidden: 64, ridge: 0.1, standardize: false, tanh: 16, tuples_per_episode: 59, weight_decay: 1.0e-05}
  drawer_open: {eta: 5, fourier: 64, hidden: 32, ridge: 10, standardize: false, tanh: 16, tuples_per_episode: 59, weight_decay: 1.0e-05}
  button_press: {eta: 1, fourier: 64, hidden: 32, ridge: 0.1, standardize: false, tanh: 16, tuples_per_episode: 59, weight_decay: 0.001}
  faucet_open: {eta: 10, fourier: 128, hidden: 32, ridge: 1, standardize: false, tanh: 32, tuples_per_episode: 59, weight_decay: 0.0001}
kernel_brm:
  door_open: {ridge: 0.001}
  drawer_open: {ridge: 0.001}
  button_press: {ridge: 0.001}
  faucet_open: {ridge: 0.001}
# Not from the pilot: the settings that the paper selected, on raw states.
fqe:
  door_open: {hidden: 64, weight_decay: 1.0e-3, iterations: 100, steps: 10, standardize: false}
  drawer_open: {hidden: 128, weight_decay: 1.0e-3, iterations: 100, steps: 25, standardize: false}
  button_press: {hidden: 128, weight_decay: 1.0e-4, iterations: 50, steps: 25, standardize: false}
  faucet_open: {hidden: 128, weight_decay: 1.0e-4, iterations: 50, steps: 25, standardize: false}
