dataset: {path: tickets.csv, label: team, text: message}
model: {hf: sentence-transformers/all-MiniLM-L6-v2, lora: 8}
epsilon: 8
epochs: 3
trials: 16
space:
  batch_size: [32, 64]
  model: {lora: [4, 8]}
