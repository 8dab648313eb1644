# The paper's CNN on the whole of FashionMNIST.
name: fashion
dataset: fashion-mnist
model: cnn
epochs: 10
trials: 16
epsilon: [0.5, 8]
repeats: 2
space:
  batch_size: {low: 256, high: 4096, log: true}
