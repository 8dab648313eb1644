dataset: {factory: own.py:visits, max_length: 12}
model: own.py:Visits
trials: 16
