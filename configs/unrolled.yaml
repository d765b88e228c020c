# The shipped weights of UnrolledGLOPSS. Watts-Strogatz graphs are left out, to test on.
version: 1
output: runs/unrolled
seed_everything: 0
model:
  estimator:
    class_path: glopss_torch.UnrolledGLOPSS
    init_args: {num_layers: 20, warm_start: true}
  target: optimum
  learning_rate: 0.02
data:
  families:
    [gaussian, gaussian, erdos_renyi, erdos_renyi, preferential_attachment, barabasi_albert, block_model]
  signal_models: [laplacian, laplacian, laplacian, laplacian, laplacian, laplacian, heat, unequal_noise]
  num_nodes: [16, 40]
  num_hidden: [0, 5]
  num_signals: [10, 500]
  noise: [0.0, 0.8]
  standardized: 0.2
  batch_size: 14
  train_batches: 160
  val_batches: 16
trainer:
  max_epochs: 12
