# For docs/study.md: gaussadv study --config examples/study.yaml --out out/study draws mean_certified.png.
kinds: [mean]
sweeps: [train_size, sparse, dense]
mean_dim: 500
n_tasks: 32
levels:
  train_size: [8, 24, 64, 128, 256, 1024]
  sparse: [0.05, 0.15, 0.3, 0.6, 1.2, 2.4]
  dense: [0.05, 0.15, 0.22, 0.3, 0.6, 2.4]
