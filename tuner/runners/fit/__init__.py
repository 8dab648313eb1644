"""`search: budgeted`, or a fit: one purse pays for the survey of the rows, the trials and the model."""
