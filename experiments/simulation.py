"""Does sharing help? Fit M1, M2 and M3 to more and more simulated animals with short tracks.

    python experiments/simulation.py [--animals 3 9 27] [--repeats 3] [--out fits.csv]

Every animal rests, forages, travels and keeps near a den. In the world "alike" the animals differ only in
where their dens are: of each three, two share one. In the world "unlike", which is run at the middle number
of animals, each also has step lengths and a pull of its own, so that sharing could do harm.
"""

import argparse
import logging
import time
from itertools import combinations, product

import numpy as np
import pandas as pd

import torchstap as ts
from torchstap import predict

MODELS = {"M1": "parameters", "M2": "behaviors", "M3": "none"}
STATES = pd.DataFrame(
    {
        "behavior": ["rest", "forage", "travel", "den"],
        "eta_x": [0.0, 40, 300, 0],
        "sigma_xx": np.square([10.0, 45, 120, 80]),
        "sigma_yy": np.square([10.0, 35, 70, 80]),
        "rho": [1, 1, 1, 0],
    }
).assign(eta_y=0.0, sigma_xy=0.0, tau=0.3, bout_steps=7)


def true_parameters(animals: int, world: str, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each behavior of each animal."""
    number = np.repeat(np.arange(animals), len(STATES))
    table = pd.concat([STATES] * animals, ignore_index=True).assign(animal=[f"a{n}" for n in number])
    table["den"] = number - (number % 3 == 1)
    table[["mu_x", "mu_y"]] = rng.normal(0, 1500, (animals, 2))[table["den"]]
    if world == "unlike":
        size = rng.lognormal(0, 0.3, len(table))
        table["eta_x"] *= size
        table[["sigma_xx", "sigma_yy"]] *= size[:, None] ** 2
        table["tau"] = rng.uniform(0.15, 0.45, len(table))
    return table


def recovered_behaviors(run: ts.Run) -> dict[str, float]:
    """The share of steps whose behavior stands for the true one, and how many behaviors an animal gets."""
    steps = run.behaviors().steps
    meaning = steps.groupby("behavior")["truth"].transform(lambda truth: truth.mode()[0])
    shares = steps.groupby("animal")["behavior"].value_counts(normalize=True)
    return {
        "steps right": (meaning == steps["truth"]).mean(),
        "behaviors per animal": (shares > 0.02).groupby("animal").sum().mean(),
    }


def recovered_parameters(run: ts.Run, table: pd.DataFrame) -> dict[str, float]:
    """The median over steps of the error of the posterior median, at the steps where it has an effect."""
    steps = run.behaviors().steps[["animal", "truth"]]
    true = steps.merge(table, "left", left_on=["animal", "truth"], right_on=["animal", "behavior"])
    mu, eta, sigma, tau, rho = (
        run.step_draws(name, slice(None, None, 4)) for name in ["mu", "eta", "sigma", "tau", "rho"]
    )
    den, travel = true["truth"] == "den", true["truth"] == "travel"

    def estimate(draws: np.ndarray) -> np.ndarray:
        return np.median(draws, axis=(0, 1))

    spread = (estimate(np.linalg.det(sigma)) / (true["sigma_xx"] * true["sigma_yy"])) ** 0.25
    return {
        "spread error (%)": 100 * np.median(np.abs(np.log(spread))),
        "drift error": np.median(
            np.hypot(*(estimate(rho[..., None] * eta) - true[["eta_x", "eta_y"]])[travel].T.values)
        ),
        "pull error": np.median(np.abs(estimate((1 - rho) * tau) - true["tau"])[den]),
        "den error": np.median(np.hypot(*(estimate(mu) - true[["mu_x", "mu_y"]])[den].T.values)),
    }


def recovered_sharing(run: ts.Run, table: pd.DataFrame) -> dict[str, float]:
    """The mean probability that two animals' den behaviors have one mu, or one Sigma."""
    found = run.behaviors()
    at_den = found.steps.query("truth == 'den'").groupby("animal")["behavior"].agg(lambda b: b.mode()[0])
    mu, sigma, den = found.sharing("mu"), found.sharing("sigma"), table.groupby("animal")["den"].first()
    pairs = pd.DataFrame(
        [(den[a[0]] == den[b[0]], mu.loc[a, b], sigma.loc[a, b]) for a, b in combinations(at_den.items(), 2)],
        columns=["together", "mu", "sigma"],
    )
    return {
        "mu shared, one den": pairs["mu"][pairs["together"]].mean(),
        "mu shared, two dens": pairs["mu"][~pairs["together"]].mean(),
        "Sigma shared, two dens": pairs["sigma"][~pairs["together"]].mean(),
    }


def one_data_set(world: str, animals: int, seed: int, options: argparse.Namespace) -> list[dict[str, object]]:
    """A row for each model. A track is simulated twice as long as is fitted, and its second half scored."""
    table = true_parameters(animals, world, np.random.default_rng([seed, animals]))
    frame = predict.simulate(table, steps=2 * options.steps, seed=seed).rename(columns={"behavior": "truth"})
    tracks, rows = ts.read_tracks(frame, crs="planar"), []
    lengths = {"chains": options.chains, "warmup": options.warmup, "draws": options.draws, "thin": 1}
    for model, sharing in MODELS.items():
        began = time.process_time()
        run = ts.fit(
            tracks, sharing=sharing, holdout=0.5, **lengths, seed=seed, compile=False, progress=False
        )
        scores = predict.held_out(run, draws=40)
        rows.append(
            {"world": world, "animals": animals, "model": model, "seed": seed}
            | recovered_behaviors(run)
            | recovered_parameters(run, table)
            | recovered_sharing(run, table)
            | {"held-out gain": scores["log_likelihood"].sum() / scores["steps"].sum()}
            | {"chains disagree": float(run.diagnostics().status == "disagree")}
        )
        print(
            f"{world}, {animals} animals, seed {seed}, {model}: {time.process_time() - began:.0f} s",
            flush=True,
        )
    return [row | {"held-out gain": row["held-out gain"] - rows[-1]["held-out gain"]} for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--animals", type=int, nargs="+", default=[3, 9, 27])
    parser.add_argument("--steps", type=int, default=150, help="fitted steps of each animal")
    parser.add_argument("--repeats", type=int, default=3, help="data sets of each size")
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--warmup", type=int, default=300)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--out", help="a CSV file for the results of each fit")
    options = parser.parse_args()
    logging.getLogger("torchstap").setLevel(logging.ERROR)  # the verdicts are counted in the table

    designs = [("alike", animals) for animals in options.animals]
    designs.append(("unlike", options.animals[len(options.animals) // 2]))
    rows = []
    for seed, design in product(range(options.repeats), designs):
        rows += one_data_set(*design, seed, options)
        fits = pd.DataFrame(rows)
        if options.out:
            fits.to_csv(options.out, index=False)
    groups = fits.drop(columns="seed").groupby(["world", "animals", "model"])
    print("\nMeans over data sets. The held-out gain is in log-likelihood per step over M3.")
    print(groups.mean().round(3).to_string())
    print("\nTheir standard errors.")
    print(groups.sem().round(3).to_string())


if __name__ == "__main__":
    main()
