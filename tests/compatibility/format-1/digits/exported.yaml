# Expect ε = 2.995 at δ = 1e-05, validation accuracy 90.9% and test accuracy 88.9%: confirmed by 1 fresh seed.
# `d2p2 train` works ε out again, and refuses to exceed `epsilon`.
format: 1
dataset:
  name: digits
method: dpsgd
sigma: 1.274
epsilon: 2.995
delta: 1.0e-05
epochs: 2
batch_size: 216
lr: 1.221
momentum: 0.9
optimizer: sgd
ema: 0.0
clipping: automatic
gamma: 0.03021
expect:
  epsilon: 2.9944433385555786
  delta: 1.0e-05
  val_accuracy: 0.909091
  test_accuracy: 0.888889
  kind: confirmed
  runs: 1
  n: 1294
  trial: 0
