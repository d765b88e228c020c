# The general weights of NeuralGLOPSS, for real tables. It sees simulations only.
version: 1
output: runs/general
seed_everything: 0
model:
  estimator:
    class_path: glopss_torch.NeuralGLOPSS
    init_args: {num_layers: 5, channels: 48, inputs: table, nan_policy: omit}
  target: truth
  learning_rate: 0.006
  layer_discount: 0.3
data:
  table_models:
    [field, field, field, field, field, markov, markov, vector_autoregression,
     vector_autoregression, causal, causal, causal, laplacian, laplacian, independent, independent]
  num_nodes: [8, 180]
  num_signals: [30, 5000]
  batch_size: 10
  train_batches: 500
  val_batches: 60
trainer:
  max_epochs: 18
