"""Write flats.csv beside this file. Every row is made up."""

from pathlib import Path

import numpy as np
import pandas as pd


def flats(count: int, random: np.random.Generator) -> pd.DataFrame:
    area, floor = random.lognormal(4.2, 0.3, count).round(), random.integers(0, 9, count)
    built = random.integers(1900, 2025, count)
    district = random.choice(["harbour", "hill", "old town"], count)
    rent = area * np.where(district == "old town", 19, 14) + 20 * floor + random.normal(0, 80, count)
    return pd.DataFrame(
        {
            "area": area,
            "floor": floor,
            "built": built,
            "district": district,
            "rent": rent.round(),
            "lift": floor + (built - 1960) / 20 + random.logistic(0, 0.4, count) > 4,
            "balcony": area + random.logistic(0, 4, count) > 70,
            "damp": (1950 - built) / 15 - floor + random.logistic(0, 0.6, count) > 1.5,
        }
    )


if __name__ == "__main__":
    flats(4000, np.random.default_rng(0)).to_csv(Path(__file__).with_name("flats.csv"), index=False)
