task: custom
dataset: {factory: language_model.py:messages, max_length: 24}
model: language_model.py:build
loss: language_model.py:next_token
files: [tickets.csv]
epochs: 3
trials: 16
space:
  optimizer: adam
  lr: {low: 0.001, high: 0.01, log: true}
