# The settings that the paper selected, on raw states.
mixed_ac:
  door_open:
    {fourier: 64, tanh: 16, eta: 100, ridge: 10, hidden: 64, weight_decay: 1.0e-5, standardize: false, tuples_per_episode: 59}
  drawer_open:
    {fourier: 64, tanh: 16, eta: 10, ridge: 0.1, hidden: 32, weight_decay: 1.0e-5, standardize: false, tuples_per_episode: 59}
  button_press:
    {fourier: 64, tanh: 16, eta: 10, ridge: 1, hidden: 32, weight_decay: 1.0e-3, standardize: false, tuples_per_episode: 59}
  faucet_open:
    {fourier: 128, tanh: 32, eta: 10, ridge: 1, hidden: 32, weight_decay: 1.0e-4, standardize: false, tuples_per_episode: 59}
fqe:
  door_open: {hidden: 64, weight_decay: 1.0e-3, iterations: 100, steps: 10, standardize: false}
  drawer_open: {hidden: 128, weight_decay: 1.0e-3, iterations: 100, steps: 25, standardize: false}
  button_press: {hidden: 128, weight_decay: 1.0e-4, iterations: 50, steps: 25, standardize: false}
  faucet_open: {hidden: 128, weight_decay: 1.0e-4, iterations: 50, steps: 25, standardize: false}
kernel_brm:
  door_open: {ridge: 1.0e-4}
  drawer_open: {ridge: 1.0e-4}
  button_press: {ridge: 1.0e-4}
  faucet_open: {ridge: 1.0e-4}
