# About one flat in twenty-five is damp, so always answering no would have an accuracy of 96%.
dataset: {path: flats.csv, label: damp, classes: [false, true]}
metric: f1
class_weights: balanced
threshold: 0.7
trials: 16
