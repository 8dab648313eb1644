"""Write patients.csv and new_patients.csv beside this file. Every row is made up."""

from pathlib import Path

import numpy as np
import pandas as pd


def patients(count: int, random: np.random.Generator) -> pd.DataFrame:
    age = random.integers(18, 95, count)
    bmi = random.normal(27, 4.5, count).round(1)
    smoker = random.choice(["never", "former", "current"], count, p=[0.55, 0.3, 0.15])
    stays = random.poisson(0.8, count)
    risk = -3.3 + 0.06 * (age - 55) + 0.12 * (bmi - 27) + 1.6 * (smoker == "current") + 0.9 * stays
    return pd.DataFrame(
        {
            "patient_id": [f"P{number:04}" for number in range(count)],
            "admitted": np.datetime64("2024-01-01") + random.integers(0, 366, count),
            "age": age,
            "bmi": np.where(random.random(count) < 0.08, np.nan, bmi),
            "smoker": smoker,
            "earlier_stays": stays,
            "outcome": np.where(risk + random.logistic(size=count) > 0, "readmitted", "recovered"),
        }
    )


if __name__ == "__main__":
    table, folder = patients(3005, np.random.default_rng(0)), Path(__file__).parent
    table[:3000].to_csv(folder / "patients.csv", index=False, na_rep="NA")
    table[3000:].drop(columns="outcome").to_csv(folder / "new_patients.csv", index=False, na_rep="NA")
