# gaussadv lightning fit --config examples/lightning.yaml
seed_everything: 0
model:
  loss: l1
  # What val_loss goes through, and with `loss: end_to_end` the gradients. Without it, that is the blend.
  estimator:
    class_path: torch_gaussadv.TestAndOptimize
    init_args: {method: sdp, solver: native}
  predictor:
    class_path: torch_gaussadv.predictors.MLPPredictor
    init_args: {n_features: 6, dim: 8, covariance: low_rank, rank: 2}
data:
  class_path: torch_gaussadv.training.FamilyDataModule
  init_args:
    family:
      class_path: torch_gaussadv.training.SyntheticFamily
      init_args: {kind: joint, dim: 8}
trainer:
  max_epochs: 20
  default_root_dir: out/lightning
  log_every_n_steps: 5
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val_loss, patience: 5}
    - class_path: ModelCheckpoint
      init_args: {monitor: val_loss, filename: best}
