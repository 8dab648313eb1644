"""Work out a privacy statement's ε again: python recompute_epsilon.py privacy.json

Needs only `pip install dp-accounting`, and nothing of d2p2-tune.

Each step is a Poisson-sampled Gaussian. With projection its sensitivity is random, but public, so the step's
curve δ(ε) is the average of the Gaussian's curves. That is not dp-accounting's MixtureOfGaussians, in which
the sensitivity is hidden, and which would give too low an ε. The sensitivities are derived here from
`projection_dimensions`. The statement's own table of them is only checked.

A private search is priced by Rényi divergences: a line ρα bounds every run, and the best run is selected.

A fit lists its releases, each with a price (μᵢ, δᵢ). The price holds if the release's curve, for adding and
for removing, is at most δᵢ + (1 − δᵢ)·δ_μᵢ(ε) at every ε ≥ 0, where δ_μ is the curve of N(μ, 1) against
N(0, 1). Prices add in μ² and in δ, and must stay within limits that amount to the stated ε and δ (Smith and
Thakurta 2022). No statement can show that it lists every release, or that the code did what it describes.
"""

import json
import math
import sys
from collections import Counter
from collections.abc import Iterator

import numpy as np
from dp_accounting import dp_event, rdp
from dp_accounting.pld import pld_pmf, privacy_loss_distribution
from dp_accounting.pld.privacy_loss_mechanism import AdjacencyType, GaussianPrivacyLoss
from scipy.stats import chi2, norm

# Whether each method's noise decays, and whether it projects.
METHODS = {"dpsgd": (False, False), "d2p": (True, False), "dp2": (False, True), "d2p2": (True, True)}
SCHEDULES = {
    "power": lambda epoch, decay: epoch**-decay,
    "exponential": lambda epoch, decay: math.exp(-decay * (epoch - 1)),
}
# How far a recomputed price may exceed the stated one. Counts have a formula, so only rounding can part the
# two. For a training run, both are upper bounds, each on a grid of its own.
ROUNDING, GRIDS = 1 + 1e-9, 1.002


def chance_above(values: np.ndarray, dimensions: list[int]) -> np.ndarray:
    """That a step's sensitivity exceeds each value. It is the largest √(χ²ₚ/p) of the matrices, or 1."""
    if not dimensions:
        return (values < 1).astype(float)
    with np.errstate(divide="ignore"):
        return -np.expm1(sum(np.log1p(-chi2.sf(p * values**2, p)) for p in dimensions))


def sensitivities(dimensions: list[int], tail: float) -> dict:
    """Bins that bound the sensitivity from above. At most `tail` lies beyond the last, and goes to δ."""
    if not dimensions:
        return {"values": [1.0], "probabilities": [1.0], "tail": 0.0}
    ends = [max(chi2.isf(chance, p) / p for p in dimensions) for chance in (0.99, tail / len(dimensions))]
    values = np.linspace(*np.sqrt(ends), 96)
    above = chance_above(values, dimensions)
    return {"values": values, "probabilities": -np.diff(above, prepend=1), "tail": above[-1]}


def step_loss(
    sigma: float, q: float, sensitivity: dict, adjacency: AdjacencyType, grid: float
) -> pld_pmf.PLDPmf:
    losses = [
        GaussianPrivacyLoss(sigma, value, sampling_prob=q, adjacency_type=adjacency)
        for value in sensitivity["values"]
    ]
    # Any points of the curve give an upper bound. These are dense near 0, where the mass is.
    ends = losses[-1].connect_dots_bounds()
    low, high = math.floor(ends.epsilon_lower / grid), math.ceil(ends.epsilon_upper / grid)
    points = np.sinh(np.linspace(np.arcsinh(low / 8), np.arcsinh(high / 8), 400)) * 8 // 1
    points = np.union1d(points, [high])  # rounding down can lose it
    curves = [loss.get_delta_for_epsilon(points * grid) for loss in losses]
    deltas = np.minimum(np.dot(sensitivity["probabilities"], curves) + sensitivity["tail"], 1)
    return pld_pmf.create_pmf_pessimistic_connect_dots(grid, points, deltas).to_dense_pmf()


def least_rho(statement: dict) -> float:
    """The slope of the lowest line that the released run and its score lie under."""
    search = statement["search"]
    run, top = rdp.RdpAccountant(search["orders"]), max(search["orders"])
    for sigma in statement["noise_multipliers"]:
        if statement["projection_dimensions"]:
            # The moment generating function of χ²ₚ/p, as a rise in the squared sensitivity.
            x = top * (top - 1) / (min(statement["projection_dimensions"]) * sigma**2)
            if x >= 1:
                return math.inf
            sigma *= math.sqrt(x / -math.log1p(-x))
        noise = dp_event.GaussianDpEvent(sigma)
        step = dp_event.PoissonSampledDpEvent(statement["sampling_probability"], noise)
        run.compose(step, statement["steps_per_epoch"])
    score = 1 / (2 * search["count_noise"] ** 2) if search["count_noise"] else 0
    return max(score, *(run.rdp / run.orders))


def search_epsilon(statement: dict) -> float:
    search = statement["search"]
    line = dp_event.ZCDpEvent(max(search["rho"], least_rho(statement)))
    best = dp_event.RepeatAndSelectDpEvent(line, search["mean_runs"], search["shape"])
    return rdp.RdpAccountant(search["orders"]).compose(best).get_epsilon(statement["delta"])


def epsilon(statement: dict) -> float:
    if "search" in statement:
        return search_epsilon(statement)
    return run_loss(statement, statement["epsilon"], statement["delta"]).get_epsilon_for_delta(
        statement["delta"]
    )


def run_loss(run: dict, epsilon: float, delta: float) -> privacy_loss_distribution.PrivacyLossDistribution:
    """The loss of all a run's steps. `epsilon` and `delta` only say where it needs to be tight."""
    q, sigmas = run["sampling_probability"], run["noise_multipliers"]
    steps = len(sigmas) * run["steps_per_epoch"]
    sensitivity = sensitivities(run["projection_dimensions"], 1e-5 * delta / steps)
    grid = max(q / sigmas[0] / 20, epsilon / 50_000)
    total = privacy_loss_distribution.identity(grid)
    for sigma, epochs in Counter(sigmas).items():
        remove, add = (
            step_loss(sigma, q, sensitivity, adjacency, grid)
            for adjacency in (AdjacencyType.REMOVE, AdjacencyType.ADD)
        )
        step = privacy_loss_distribution.PrivacyLossDistribution(remove, add)
        total = total.compose(step.self_compose(epochs * run["steps_per_epoch"]))
    return total


def understates(table: dict, dimensions: list[int]) -> bool:
    """Whether the statement's table makes a high sensitivity less likely than it is."""
    values, chances = np.array(table["values"], float), np.array(table["probabilities"], float)
    above = (values > values[:, None]) @ chances + table["tail"]
    is_whole = min(*values, *chances, table["tail"]) >= -1e-15 and chances.sum() + table["tail"] > 1 - 1e-9
    return not (is_whole and (above >= (1 - 1e-6) * chance_above(values, dimensions)).all())


def claims(stated: dict) -> Iterator[tuple[bool, str]]:
    """Whether each part of the statement agrees with the rest, and what to say if it does not."""
    n, q, sigmas = stated["n"], stated["sampling_probability"], stated["noise_multipliers"]
    yield 0 < stated["delta"] < 1, "δ is not between 0 and 1."
    yield stated["sampling"] == "poisson", "The sampling is not Poisson."
    batch = round(q * n)
    yield 1 <= batch <= n and math.isclose(q * n, batch), "sampling_probability is not a batch size over n."
    yield stated["steps_per_epoch"] == math.ceil(n / batch), "steps_per_epoch is not n over the batch size."

    yield stated["method"] in METHODS, "The method is not a private one."
    decays, projects = METHODS[stated["method"]]
    dimensions, table = stated["projection_dimensions"], stated.get("sensitivity")
    yield dimensions is not None, "The projection's sizes are missing. Use the statement that `train` writes."
    yield bool(dimensions) == projects, "projection_dimensions does not fit the method."
    yield all(p >= 1 and p == int(p) for p in dimensions), "A projection's size is not a whole number."
    yield not (table and understates(table, dimensions)), "The table understates the sensitivity."

    yield bool(sigmas) and all(0 < s < math.inf for s in sigmas), "A noise multiplier is not positive."
    if "schedule" in stated:
        schedule = stated["schedule"] or {"name": "power", "decay": 0}
        yield decays or not schedule["decay"], "The schedule does not fit the method."
        factors = [SCHEDULES[schedule["name"]](e + 1, schedule["decay"]) for e in range(len(sigmas))]
        yield np.allclose(sigmas, np.multiply(sigmas[0], factors)), "The noise does not follow its schedule."

    if "search" in stated:
        search = stated["search"]
        yield (search["distribution"], search["shape"]) == ("geometric", 1), "The search is not geometric."
        yield search["mean_runs"] >= 1, "The mean number of runs is below 1."
        yield all(a >= 2 and a == int(a) for a in search["orders"]), "The bound needs whole orders above 1."
        protects = search["validation"] != "public" or "or validation row" in stated["unit"]
        yield not protects or (search["count_noise"] or 0) > 0, "The validation rows' score has no noise."
        yield (
            least_rho(stated) <= (1 + 1e-6) * search["rho"],
            "The run or its score is above the search's rho.",
        )
    if total := stated.get("with_tuning"):
        # A private search's ε has its tuning in it already.
        parts = [stated] if "search" in stated else [stated, stated["tuning"]]
        is_known = stated["tuning"]["rows"] == "same" and all(part["epsilon"] is not None for part in parts)
        yield is_known, "with_tuning gives a total, but the cost of tuning on these rows is not known."
        for key in ("epsilon", "delta"):
            is_sum = math.isclose(total[key], sum(part[key] for part in parts))
            yield is_sum and total[key] >= stated[key], f"with_tuning's {key} is not the sum of its parts."


def run_mu(run: dict, stated_mu: float, delta: float) -> float:
    """The least μ for which (μ, `delta`) is a price of a training run.

    A curve is convex in e^ε, so its chords lie above it, and nothing is missed between the points taken. Each
    chord is a line, power − e^ε·alarms, which is a corner of a trade-off curve. The Gaussian's must hold it.
    """
    loss = run_loss(run, stated_mu**2 / 2 + 4 * stated_mu, delta)
    last = loss.get_epsilon_for_delta(delta)  # from here on, `delta` alone covers the curve
    if not last < 500:
        return math.inf
    if last == 0:
        return 0.0
    points = np.linspace(0, last, 2000)
    curve = (np.array(loss.get_delta_for_epsilon(points)) - delta) / (1 - delta)  # the worse direction's
    alarms = -np.diff(curve) / np.diff(np.exp(points))
    power = curve[:-1] + np.exp(points[:-1]) * alarms
    # Past the diagonal, a line comes nearest to the Gaussian's curve at ε = 0.
    at_zero = 2 * norm.ppf((1 + power - alarms) / 2)
    needed = np.where(power + alarms <= 1, norm.ppf(power) - norm.ppf(alarms), at_zero)
    return float(np.nan_to_num(needed, nan=math.inf, posinf=math.inf).max())


def release_claims(release: dict) -> Iterator[tuple[bool, str]]:
    """Whether a release is one that can be priced, and what to say if it is not."""
    yield 0 < release["mu"] < math.inf and 0 <= release["delta"] < 1, "its μ or δ is out of range."
    counts = how = release["mechanism"]
    yield how["kind"] in ("gaussian", "threshold", "training"), "its mechanism is of an unknown kind."
    is_run = release["stage"] in ("trial", "model")
    yield is_run == (how["kind"] == "training"), "its mechanism does not fit its stage."
    if is_run:
        q, sigmas, dimensions = (
            how[key] for key in ("sampling_probability", "noise_multipliers", "projection_dimensions")
        )
        yield how["method"] in METHODS, "the method is not a private one."
        yield bool(dimensions) == METHODS[how["method"]][1], "projection_dimensions does not fit the method."
        yield all(p >= 1 and p == int(p) for p in dimensions), "a projection's size is not a whole number."
        yield 0 < q <= 1, "sampling_probability is not a probability."
        yield how["steps_per_epoch"] == math.ceil(1 / q / ROUNDING), "steps_per_epoch is not 1 over q."
        yield bool(sigmas) and all(0 < s < math.inf for s in sigmas), "a noise multiplier is not positive."
        yield release["delta"] > 0, "a training run needs a δ above 0."
        counts = how["held_out"]
    if counts:
        yield 0 < counts["noise"] < math.inf, "its noise is not positive."
        # A unit adds 1 to one bin of each histogram.
        histograms = counts["histograms"] if how["kind"] == "threshold" else round(counts["sensitivity"] ** 2)
        is_root = histograms >= 1 and math.isclose(counts["sensitivity"], math.sqrt(histograms))
        yield is_root, "its sensitivity is not the square root of its number of histograms."


def price(release: dict) -> tuple[float, float, bool]:
    """A release's μ and δ, from its mechanism, and whether the stated price covers them."""
    how = release["mechanism"]
    if how["kind"] == "training":
        mu = run_mu(how, release["mu"], release["delta"])
        # A unit is either trained on or held out and scored, so each of the two must meet the price.
        score = how["held_out"]["sensitivity"] / how["held_out"]["noise"] if how["held_out"] else 0.0
        is_covered = mu <= GRIDS * release["mu"] and score <= ROUNDING * release["mu"]
        return max(mu, score), release["delta"], is_covered
    mu, delta = how["sensitivity"] / how["noise"], 0.0
    if how["kind"] == "threshold":  # the chance that, in any histogram, a count of 1 passes
        delta = how["histograms"] * norm.sf((how["threshold"] - 1) / how["noise"])
    return mu, delta, mu <= ROUNDING * release["mu"] and delta <= ROUNDING * release["delta"]


def total_epsilon(mu: float, slack: float, delta: float) -> float:
    """The least ε with slack + δ_μ(ε) ≤ δ."""
    if not slack < delta:
        return math.inf
    gaussian, low, high = GaussianPrivacyLoss(1 / mu), 0.0, mu**2 / 2 + 40 * mu
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (
            (low, middle) if slack + gaussian.get_delta_for_epsilon(middle) <= delta else (middle, high)
        )
    return high


def check_fit(stated: dict) -> str | None:
    releases, limits = stated["releases"], stated["limits"]
    if not 0 < stated["delta"] < 1:
        return "δ is not between 0 and 1."
    if stated["with_tuning"] != {"epsilon": stated["epsilon"], "delta": stated["delta"]}:
        return "with_tuning is not the stated ε and δ."
    if not any(release["stage"] == "model" for release in releases):
        return "No release pays for the model."
    print(f"{'Stated μ':>10} {'found':>10} {'Stated δ':>10} {'found':>10}  Release")
    for release in releases:
        for holds, fault in release_claims(release):
            if not holds:
                return f"In {release['what']!r}, {fault}"
        mu, delta, is_covered = price(release)
        print(f"{release['mu']:10.5g} {mu:10.5g} {release['delta']:10.3g} {delta:10.3g}  {release['what']!r}")
        if not is_covered:
            return f"The stated price of {release['what']!r} is too low."

    mu, slack = math.hypot(*(each["mu"] for each in releases)), math.fsum(each["delta"] for each in releases)
    print(f"The prices add up to μ = {mu:.6g} and δ = {slack:.3g}.")
    print(f"Their limits are μ = {limits['mu']:.6g} and δ = {limits['delta']:.3g}.")
    if not (mu <= ROUNDING * limits["mu"] and slack <= ROUNDING * limits["delta"]):
        return "The prices add up to more than the limits."
    # Each release could depend on the earlier ones, so only the limits are a guarantee.
    spent, found = (
        total_epsilon(*of, stated["delta"]) for of in ((mu, slack), (limits["mu"], limits["delta"]))
    )
    print(f"Stated ε = {stated['epsilon']:.6g}, recomputed ε = {found:.6g}, at δ = {stated['delta']:g}")
    print(f"That is the ε of the limits, for {stated['unit']!r}. The prices alone amount to ε = {spent:.6g}.")
    for warning in stated["warnings"]:
        print(warning)
    return None if max(spent, found) <= (1 + 1e-8) * stated["epsilon"] else "The stated ε is too low."


def check(stated: dict) -> str | None:
    """What is wrong with the statement, if anything."""
    if stated["epsilon"] is None:
        return "This statement claims no guarantee."
    if not stated["epsilon"] >= 0:
        return "The stated ε is too low, or is not a number."
    if "releases" in stated:
        return check_fit(stated)
    for holds, fault in claims(stated):
        if not holds:
            return fault
    found = epsilon(stated)
    print(f"Stated ε = {stated['epsilon']:.6g}, recomputed ε = {found:.6g}, at δ = {stated['delta']:g}")
    if "search" not in stated:
        print("That is the model's own ε. This script does not check the cost of tuning.")
    for warning in stated.get("warnings", []):
        print(warning)
    if "search" in stated:  # both come from one formula
        return None if found <= (1 + 1e-6) * stated["epsilon"] else "The stated ε is too low."
    # Both are upper bounds, each on a grid of its own.
    return None if found <= 1.01 * stated["epsilon"] else "The stated ε is more than 1% too low."


if __name__ == "__main__":
    try:
        (path,) = sys.argv[1:]
        with open(path, "rb") as file:
            fault = check(json.load(file))
    except (OSError, ValueError, KeyError, TypeError, ArithmeticError) as error:
        print(f"Give the path of one privacy.json, as d2p2 wrote it ({error}).", file=sys.stderr)
        sys.exit(2)
    if fault:
        sys.exit(fault)
