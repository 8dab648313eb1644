# With no `features` or `model`, the text goes through a small frozen encoder. `orders` stands beside it.
dataset: {path: tickets.csv, label: team, text: message}
trials: 16
