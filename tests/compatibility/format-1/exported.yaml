# Expect ε = 5.995 at δ = 1e-05, validation accuracy 91.1% and test accuracy 87.5%: confirmed by 1 fresh seed.
# `d2p2 train` works ε out again, and refuses to exceed `epsilon`.
format: 1
dataset:
  path: /FOLDER/plants.csv
  label: kind
model:
  name: mlp
  args:
    width: 4
validation: 0.25
method: d2p2
sigma: 1.331
epsilon: 5.995
delta: 1.0e-05
epochs: 2
batch_size: 64
lr: 1.0
momentum: 0.9
optimizer: sgd
ema: 0.0
clipping: automatic
gamma: 0.1
schedule: power
decay: 0.25
p_fraction: 0.7
projection: layerwise
projection_scale: unbiased
expect:
  epsilon: 5.994102107211356
  delta: 1.0e-05
  val_accuracy: 0.911111
  test_accuracy: 0.875
  kind: confirmed
  runs: 1
  n: 270
  trial: 1
  tuning:
    search: grid
    epsilon: 28.86
    delta: 1.0e-05
    accountant: Rényi DP
    runs: 5
    epochs: 10
    adaptive:
    - repeats
    guessable_seed: true
    rows:
      path: /FOLDER/plants.csv
      validation: 0.25
