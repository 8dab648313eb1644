# The best accuracy that we know how to get on FashionMNIST: fixed scattering features and a linear head.
name: fashion-best
dataset: fashion-mnist
features: {name: scattering, whiten: true}
model: linear
epochs: 40
trials: 30
time_limit: 28m
epsilon: [1, 8]
repeats: 2
space:
  ema: [0, 0.99]
