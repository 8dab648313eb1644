# A whole sweep in about a minute, on the 8×8 digits that ship with scikit-learn.
name: demo
dataset: digits
seed: 0  # the data is public, so the run may be repeatable
model: linear
validation: 0.2
epochs: 15
trials: 32
epsilon: [0.5, 8]
repeats: 3
