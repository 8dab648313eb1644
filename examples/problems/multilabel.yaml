dataset: {path: flats.csv, label: [lift, balcony]}
trials: 16
