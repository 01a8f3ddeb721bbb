# The self-tuning estimator on Env I, with its defaults written out. Any other data module will do in its place.
model:
  class_path: mixedac_pl.SelfTuningMixedAC
  init_args:
    gamma: 0.9
    history: [0.4, 0.8]
    folds: 5
    sample: 12000
    search:
      class_path: mixedac_pl.Search
      init_args:
        features:
          - class_path: KernelFeatures
            init_args: {kernel: QuadraticKernel, linear: true}
          - class_path: KernelFeatures
            init_args: {kernel: {class_path: MaternKernel, init_args: {bandwidth: 1.5}}}
          - class_path: CodedFeatures
          - class_path: TreeFeatures
        history_features:
          - class_path: KernelFeatures
            init_args: {kernel: &wide {class_path: GaussianKernel, init_args: {bandwidth: 4}}}
        learned_features:
          - class_path: KernelFeatures
            init_args: {kernel: {class_path: GaussianKernel, init_args: {bandwidth: 1.5}}}
          - class_path: KernelFeatures
            init_args: {kernel: {class_path: MaternKernel, init_args: {bandwidth: 1.5}}}
          - class_path: KernelFeatures
            init_args: {kernel: {class_path: MaternKernel, init_args: {bandwidth: 1.5}}, sparse: true}
        adaptive_features:
          - class_path: KernelFeatures
            init_args: {kernel: *wide, landmarks: 48}
        action_features:
          - features: {class_path: KernelFeatures, init_args: {kernel: QuadraticKernel, landmarks: 256, linear: true}}
          - features: &matern {class_path: KernelFeatures, init_args: {kernel: MaternKernel, linear: true}}
          - {features: *matern, ordered: false}
          - {features: CodedFeatures}
          - {features: TreeFeatures}
          - {features: {class_path: LearnedFeatures, init_args: {hidden: 64, steps: 1000}}, ordered: null}
        models:
          - {hidden: 64, steps: 500}
        priors: [0.25, 1, 4, 16, 64]
        recipes:
          - {focus: 0}
          - {focus: 1}
          - focus: 0.5
            residual: {class_path: TracedResidual, init_args: {horizon: 10}}
            alphas: [0.5, 1]
        rule: {nearest: 8, resamples: 16, caution: 2}
data:
  class_path: mixedac_pl.datamodules.SimulatedDataModule
  init_args:
    problem: env1
    episodes: 35
