# About a minute: teach 10 layers to reach the optimum.
version: 1
output: runs/quick
seed_everything: 0
model:
  estimator:
    class_path: glopss_torch.UnrolledGLOPSS
    init_args: {num_layers: 10}
  target: optimum
  learning_rate: 0.05
data:
  families: [gaussian, erdos_renyi, preferential_attachment]
  num_nodes: [20, 30]
  batch_size: 8
  train_batches: 80
  val_batches: 4
trainer:
  max_epochs: 6
