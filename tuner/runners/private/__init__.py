"""`search: private`: one budget for a whole search and the model that it selects.

`draws` and `trainables.selection` are the mechanism and its accounting; `release` is all that leaves it.
"""
