"""`search: private`: one budget for a whole search and the model that it selects.

`draws` and `trainables.selection` are the mechanism and its accounting; `search` runs and releases.
"""
