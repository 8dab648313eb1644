# The methods that do not project, at the step that the paper's projection gives the others: 0.01·√23236.
name: paper-rescaled
dataset: fashion-mnist
seed: 0  # the data is public, so the run may be repeatable
model: {name: cnn, args: {init: torch}}
validation: test
epochs: 40
search: grid
seeds: 4
repeats: 0
space:
  method: [dpsgd, d2p]
  sigma: 3
  batch_size: 1024
  gamma: 0.01
  lr: 1.5243
  momentum: 0
