name: gated
dataset: digits
model: {factory: gated.py:build}
validation: 0.2
trials: 16
space:
  model:
    width: [16, 32, 64] # any argument of the factory can be searched
