task: regression
dataset: {path: flats.csv, label: rent}
metric: rmse # in the rent's own units
trials: 16
