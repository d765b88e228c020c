# The paper's iterations, trained to find the true graph in place of the optimum.
version: 1
output: runs/unrolled_truth
seed_everything: 0
model:
  estimator:
    class_path: glopss_torch.UnrolledGLOPSS
    init_args: {num_layers: 20, tol: null}
  target: truth
  learning_rate: 0.03
data:
  families: [gaussian, erdos_renyi, preferential_attachment]
  num_nodes: [20, 30]
  batch_size: 12
  train_batches: 100
trainer:
  max_epochs: 10
