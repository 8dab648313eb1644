"""Write tickets.csv beside this file. Every row is made up."""

from pathlib import Path

import numpy as np
import pandas as pd

OPENINGS = ["Hello,", "Good morning.", "Sorry to write again.", "Urgent:", "A quick question."]
COMPLAINTS = {
    "billing": ["I was charged twice for", "the invoice is wrong for", "I want my money back for"],
    "delivery": ["the courier has lost", "I am still waiting for", "nobody knows where the van left"],
    "repairs": ["smoke is coming out of", "there is a crack in", "I cannot switch on"],
}
THINGS = ["the kettle", "my new lamp", "our heater", "the radio that I ordered in May", "a toaster"]


def tickets(count: int, random: np.random.Generator) -> pd.DataFrame:
    teams = random.choice(list(COMPLAINTS), count)
    messages = [
        f"{random.choice(OPENINGS)} {random.choice(COMPLAINTS[team])} {random.choice(THINGS)}."
        for team in teams
    ]
    return pd.DataFrame({"message": messages, "orders": random.poisson(3, count), "team": teams})


if __name__ == "__main__":
    tickets(800, np.random.default_rng(0)).to_csv(Path(__file__).with_name("tickets.csv"), index=False)
