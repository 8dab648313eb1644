"""The only code that sees a fit's rows. Whatever leaves it has noise, and was paid for first.

`purse` charges and counts, `run` trains and scores, and the sources read rows for those two.
"""
