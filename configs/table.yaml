# The first stage of TableGLOPSS. It sees simulations only, and starts from the general weights.
version: 1
output: runs/table
seed_everything: 0
model:
  estimator:
    class_path: glopss_torch.TableGLOPSS
    init_args: {num_layers: 5, channels: 48, from_general: true}
  target: truth
  learning_rate: 0.004
  layer_discount: 0.15
data:
  table_models:
    [field, field, field, field, field, field, field, field, markov, markov, vector_autoregression,
     vector_autoregression, causal, causal, laplacian, independent, independent, seasonal, seasonal,
     lagged, lagged, cascade, cascade, cascade, structural, structural, structural, hubs, flow, flow,
     oscillators, chaotic, epidemic, knockouts, short_runs, single_cells]
  num_nodes: [7, 160]
  num_signals: [40, 5000]
  batch_size: 8
  train_batches: 500
  val_batches: 40
trainer:
  max_epochs: 21
