# The figures that the paper reports, in the order of `problems`. Each is a mean over 100 repetitions, but for
# ratios (20) and scaling (10).
problems: {env1: I, env2: II, door_open: III door, drawer_open: IV drawer, button_press: V button, faucet_open: VI faucet}
pointwise:
  mixed_ac: &alpha_0 [0.14404, 0.0185, 0.08361, 0.05861, 0.003393, 0.14376]
  mixed_ac_best_alpha: [0.14404, 0.01828, 0.0818, 0.05861, 0.003186, 0.11888]
  fqe: [0.01777, 0.02217, 0.69464, 0.08911, 0.01105, 1.95669]
  kernel_brm: [0.11884, 0.03378, 1.221, 2.6295, 0.1392, 8.1774]
scalar:
  mixed_ac: [0.04725, 0.000945, 0.11495, 0.07719, 0.003524, 0.15939]
  dual_dice: [0.11974, 0.12567, 0.64101, 0.16485, 0.01224, 0.82602]
  gen_dice: [1.78283, 0.002522, 0.12537, 0.08068, 0.00864, 0.32441]
  best_dice: [0.003943, 0.00735, 0.43554, 0.1098, 0.015265, 0.69331]
alpha:
  0.0: *alpha_0
  0.25: [0.18737, 0.01828, 0.08184, 0.05977, 0.003186, 0.11888]
  0.5: [0.33502, 0.01943, 0.0818, 0.06432, 0.003693, 0.12987]
  0.75: [0.55987, 0.02166, 0.0825, 0.07048, 0.004238, 0.14536]
  1.0: [0.83283, 0.02452, 0.08356, 0.07708, 0.004695, 0.1601]
bias_variance:
  squared_bias at 0.0: [null, null, 0.04601, null, null, null]
  squared_bias at 1.0: [null, null, 0.03824, null, null, null]
  variance at 0.0: [null, null, 0.03798, null, null, null]
  variance at 1.0: [null, null, 0.04578, null, null, null]
critic:
  0.0: [null, null, -0.5, 24.3, 83.4, 85.2]
  0.25: [null, null, -0.6, 13.4, 60.6, 69.1]
  0.5: [null, null, -0.8, 1.2, 12.8, 33.2]
  0.75: [null, null, -0.9, -10.3, -33.9, -9.3]
  1.0: [null, null, -1.2, -19.2, -53.4, -36.0]
critic_scaled:
  selected: [0.15918, 0.01899, 0.10619, 0.09221, 0.004124, 0.22188]
  oracle: [0.12798, 0.01823, 0.0898, 0.07846, 0.00203, 0.11568]
  excess: [0.03121, 0.00076, 0.01639, 0.01374, 0.002094, 0.1062]
  agreement: [0.59, 0.53, 0.39, 0.65, 0.55, 0.41]
studentized:
  selected: [0.81944, 0.01962, 0.10686, 0.0588, 0.004233, 0.15029]
  lowest_alpha: [0.14799, 0.01819, 0.10366, 0.04967, 0.002717, 0.14344]
  oracle: [0.11823, 0.01763, 0.08984, 0.04223, 0.001387, 0.06845]
  agreement: [0.03, 0.09, 0.39, 0.38, 0.12, 0.12]
  spearman: [-0.736, 0.144, -0.039, 0.031, -0.503, -0.23]
ratios:
  plain_estimated: [null, null, 123.8, 66.23, 4.377, 225.38]
  plain_exact: [null, null, 204.38, 82.1, 5.756, 280.98]
  normalized_estimated: [null, null, 0.2368, 0.1219, 0.003571, 0.1202]
  normalized_exact: [null, null, 0.2364, 0.1196, 0.003646, 0.1209]
weights:
  effective_sample_size: [null, null, 151, null, null, null]
  largest_weight: [null, null, 28.4, null, null, null]
  top_share: [null, null, 0.24, null, null, null]
fit_seconds:
  1000: [0.673, 0.714, 1.001, 0.998, 1.03, 1.241]
  10000: [1.078, 1.453, 1.024, 1.0, 1.05, 1.571]
  20000: [null, null, 1.464, 1.369, 1.438, 2.285]
peak_mib:
  1000: [11.32, 13.11, 13.42, 13.42, 13.42, 15.76]
  10000: [55.32, 81.02, 64.1, 62.81, 62.81, 105.97]
  20000: [null, null, 127.11, 124.62, 124.62, 210.27]
feature_mib:
  1000: [2.29, 3.44, 1.729, 1.729, 1.729, 3.457]
  10000: [21.92, 32.88, 18.365, 18.365, 18.365, 36.731]
  20000: [null, null, 36.515, 36.515, 36.515, 73.03]
