# The paper's private methods at one budget, each with its own learning rate.
name: paper-tuned
dataset: fashion-mnist
seed: 0  # the data is public, so the run may be repeatable
model: {name: cnn, args: {init: torch}}
epochs: 10
epsilon: 2
search: per-method
trials: 24
repeats: 0
space:
  batch_size: 1024
  gamma: 0.01
  p_fraction: 0.7
  lr: {low: 0.5, high: 32, log: true}
  momentum: 0
