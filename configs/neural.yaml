# The shipped weights of NeuralGLOPSS.
version: 1
output: runs/neural
seed_everything: 0
model:
  estimator:
    class_path: glopss_torch.NeuralGLOPSS
    init_args: {num_layers: 6, channels: 32}
  target: truth
  learning_rate: 0.007
  layer_discount: 0.5
data:
  families:
    [gaussian, gaussian, gaussian, erdos_renyi, erdos_renyi, preferential_attachment,
     preferential_attachment, barabasi_albert, watts_strogatz, block_model]
  signal_models:
    [laplacian, laplacian, laplacian, laplacian, laplacian, laplacian, heat, temporal,
     unequal_noise, autoregressive]
  num_nodes: [12, 42]
  num_hidden: [0, 5]
  num_signals: [30, 1500]
  noise: [0.0, 0.75]
  varied: 0.4
  with_hubs: 0.12
  standardized: 0.25
  batch_size: 12
  train_batches: 150
  val_batches: 24
trainer:
  max_epochs: 20
