dataset: {path: plants.csv, label: kind}
model: mlp
validation: 0.25
search: grid
epochs: 2
repeats: 1
epsilon: [1, 8]
space:
  method: [dpsgd, d2p2]
  epsilon: 6
  B: 64
  lr: 1
  gamma: 0.1
  p_fraction: 0.7
  projection: layerwise
  model: {width: [4, 8]}
