task: custom
dataset: {factory: language_model.py:messages, max_length: 24}
model: language_model.py:build
loss: language_model.py:next_token
files: [tickets.csv]
epsilon: 8
epochs: 3
trials: 16
space:
  optimizer: adam
  batch_size: [64, 128]
  lr: {low: 0.01, high: 0.03, log: true}
