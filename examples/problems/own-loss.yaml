task: regression
dataset: {path: flats.csv, label: rent}
loss: own.py:huber
metric: own.py:within_a_tenth
trials: 16
space:
  lr_schedule: cosine
  warmup: 0.1
  weight_decay: [0, 0.001]
