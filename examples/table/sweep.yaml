# Only `path` and `label` are required.
name: readmissions
dataset:
  path: patients.csv
  label: outcome
  ignore: [patient_id]
  # What is not declared here is taken from the validation rows.
  columns:
    age: {range: [18, 100]}
    smoker: [never, former, current]
metric: auc # few patients are readmitted, so accuracy would say little
trials: 16
