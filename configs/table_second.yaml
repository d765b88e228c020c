# The second stage of the shipped weights of TableGLOPSS. Run the config `table` first.
version: 1
output: runs/table_second
start_from: runs/table/weights.pt
seed_everything: 1
model:
  estimator:
    class_path: glopss_torch.TableGLOPSS
    init_args: {num_layers: 5, channels: 48}
  target: truth
  learning_rate: 0.002
  layer_discount: 0.05
data:
  table_models:
    [field, field, field, field, field, field, field, field, field, field, markov, markov,
     vector_autoregression, vector_autoregression, causal, causal, laplacian, independent,
     independent, seasonal, seasonal, lagged, lagged, cascade, cascade, cascade, structural,
     structural, structural, hubs, flow, flow, oscillators, chaotic, epidemic, knockouts,
     short_runs, single_cells, endemic, endemic, congestion, exchange]
  num_nodes: [7, 200]
  num_signals: [40, 5000]
  batch_size: 8
  train_batches: 500
  val_batches: 40
trainer:
  max_epochs: 17
