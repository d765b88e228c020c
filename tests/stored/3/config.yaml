# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: 10
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
model:
  estimator:
    class_path: glopss_torch.UnrolledGLOPSS
    init_args:
      num_layers: 3
      degree: null
      regularizer: column_sparse
      shared: false
      warm_start: true
      tol: 0.5
      compile_layers: false
      standardize: false
      nan_policy: raise
  target: optimum
  learning_rate: 0.02
  layer_discount: 0.0
data:
  families:
  - gaussian
  - gaussian
  - erdos_renyi
  - erdos_renyi
  - preferential_attachment
  - barabasi_albert
  - block_model
  signal_models:
  - laplacian
  - laplacian
  - laplacian
  - laplacian
  - laplacian
  - laplacian
  - heat
  - unequal_noise
  table_models: []
  num_nodes:
  - 16
  - 40
  num_hidden:
  - 0
  - 5
  num_signals:
  - 10
  - 500
  noise:
  - 0.0
  - 0.8
  varied: 0.0
  with_hubs: 0.0
  standardized: 0.2
  batch_size: 2
  train_batches: 2
  val_batches: 1
  num_workers: 0
version: 1
output: run
resume: false
threads: 1
