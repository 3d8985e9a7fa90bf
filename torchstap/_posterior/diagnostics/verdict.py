"""The diagnostics in plain words, with what to try next."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchstap._base.wording import count, quoted
from torchstap._model.words import Words

FEWEST_DRAWS = 8
LARGEST_R_HAT = 1.05
SMALLEST_ESS = {"ess_bulk": 200, "ess_tail": 100}
LIMITS = (
    f"an R-hat of at most {LARGEST_R_HAT}, with {SMALLEST_ESS['ess_bulk']} effective draws in the bulk and "
    f"{SMALLEST_ESS['ess_tail']} in the tails"
)
_POOR_FIT = 5  # standard deviations of the log-likelihood, below the best chain's
_MOST_LONGER = 8  # times the draws so far, that are suggested


@dataclass(frozen=True)
class Evidence:
    table: pd.DataFrame  # as in Diagnostics
    chains: pd.DataFrame  # as in Diagnostics
    separated: Mapping[Any, np.ndarray]  # the chains' means, at the rows where one stays away from the others
    divide_alike: bool  # no chain's partition is much less like the others' than like its own
    noise: float  # the standard deviation of the log-likelihood within a chain
    draws: int  # in each chain
    words: Mapping[str, str]  # for each quantity
    advice: Words
    hopeless: bool  # more draws will not help
    unsettled: int  # of `Diagnostics.findings`
    remark: str  # on those findings, and the model's own; or empty
    folder: str | None  # of the run, as a shell takes it
    objection: str = ""  # the model's, to calling them converged


def too_few_draws(draws: int, folder: str | None) -> str:
    return (
        f"Convergence was not checked. Each chain has {count(draws, 'draw')}, and the checks need "
        f"{FEWEST_DRAWS}. Do not rely on these results.\n{_more_draws(500, folder)}"
    )


def judge(evidence: Evidence) -> tuple[str, str]:
    """The status and the verdict: its first sentence can stand alone, and line breaks part its paragraphs."""
    table = evidence.table
    failing = (table["r_hat"] > LARGEST_R_HAT) | (_sufficiency(table).min(axis=1) < 1)
    if len(evidence.chains) == 1:
        status = "unchecked"
        text = (
            "Convergence was not checked. A single chain cannot show that it has missed a better description "
            "of the tracks.\nNext: fit with four chains (`--chains 4`)."
        )
    elif evidence.chains["apart"].any():
        status, text = "disagree", f"{_disagreement(evidence)}\n{_remedy(evidence)}"
    elif failing.any():
        status, text = "short", _short(evidence, int(failing.sum()))
    elif evidence.unsettled:
        status = "short"
        text = (
            f"The chains overlap but are too short. They meet the limits, with an R-hat of at most "
            f"{table['r_hat'].max():.2f}, on all {len(table):,} quantities that ignore the behaviors, but "
            f"not yet on all that is said of those.\n{_more_draws(2 * evidence.draws, evidence.folder)}"
        )
    elif evidence.objection:
        status, text = "doubtful", f"The chains agree, but that is not enough here. {evidence.objection}"
    else:
        status = "converged"
        text = (
            f"The {len(evidence.chains)} chains agree and are long enough. R-hat is at most "
            f"{table['r_hat'].max():.2f}, with {table['ess_bulk'].min():,.0f} effective draws or more, on "
            f"all {len(table):,} quantities checked."
        )
    return status, f"{text}\n{evidence.remark}".rstrip()


def shortfall(table: pd.DataFrame) -> float:
    """About how many times the draws would meet the limits, with a tenth to spare; 1 if they are met."""
    needed = max(1 / _sufficiency(table).min().min(), (table["r_hat"].max() - 1) / (LARGEST_R_HAT - 1))
    return 1.1 * float(needed) if needed > 1 else 1


def _sufficiency(table: pd.DataFrame) -> pd.DataFrame:
    """The effective draws in the bulk and the tails, over those that are needed."""
    return table[list(SMALLEST_ESS)] / pd.Series(SMALLEST_ESS)


def _short(evidence: Evidence, failing: int) -> str:
    table = evidence.table
    sufficiency = _sufficiency(table)
    slowest, part = sufficiency.min(axis=1).idxmin(), sufficiency.min().idxmin()
    factor = max(2, math.ceil(2 / max(sufficiency[part].min(), 2 / _MOST_LONGER)))
    more = _more_draws(factor * evidence.draws, evidence.folder)
    state, advice = (
        ("do not agree", evidence.advice.on_equal_modes) if evidence.hopeless else ("are too short", more)
    )
    return (
        f"The chains overlap but {state}. Each quantity checked should have {LIMITS}, and "
        f"{failing:,} of the {len(table):,} fall{'s' * (failing == 1)} short. R-hat reaches "
        f"{table['r_hat'].max():.2f}, and the slowest quantity, {_named(evidence, slowest)}, has "
        f"{table[part].min():,.0f} effective draws in the {'bulk' if part == 'ess_bulk' else 'tails'}. "
        f"{_likeness(evidence.chains)}\n{advice}"
    )


def _likeness(chains: pd.DataFrame) -> str:
    return (
        f"The states of different chains match with an adjusted Rand index of "
        f"{chains['agreement_between'].mean():.2f}, against {chains['agreement_within'].mean():.2f} within "
        "a chain."
    )


def _disagreement(evidence: Evidence) -> str:
    chains, table = evidence.chains, evidence.table
    apart = chains.index[chains["apart"]]
    text = "The chains disagree" + ", though they divide the steps alike" * evidence.divide_alike
    if len(apart) >= len(chains) / 2:
        text += ". They keep to different modes"
    else:
        text += f". Of the {len(chains)}, {chain_list(apart)} keep{'s' * (len(apart) == 1)} to another mode"
    if len(evidence.separated):
        r_hats = table["r_hat"][list(evidence.separated)].fillna(math.inf)
        means = evidence.separated[r_hats.idxmax()]
        each = f"; the chains' means are {', '.join(f'{mean:.4g}' for mean in means)}" * (len(means) <= 8)
        text += (
            f": they do not overlap on {len(evidence.separated):,} of the {len(table):,} quantities checked, "
            f"least of all on {_named(evidence, r_hats.idxmax())} (R-hat {r_hats.max():.2f}{each})"
        )
    return (
        f"{text}. The worst R-hat is {table['r_hat'].max():.2f}. {_likeness(chains)} The results pool all "
        "the chains, so the modes are mixed by chance."
    )


def _remedy(evidence: Evidence) -> str:
    chains = evidence.chains
    behind = chains["log_likelihood"].max() - chains["log_likelihood"]
    poor = behind > _POOR_FIT * max(evidence.noise, 1)
    if not poor.any():
        advice = evidence.advice.on_equal_modes
        return f"Next: no chain fits clearly worse than another, so leave none out. {advice}"
    good = chains.index[~poor].tolist()
    command = f" or `torchstap report {evidence.folder} --chains {','.join(map(str, good))}`"
    return (
        f"Next: the fit is worse in {chain_list(chains.index[poor])}, by up to {behind.max():,.0f} in "
        f"log-likelihood. {evidence.advice.on_poor_chains} only what fits best: "
        f"`run.select_chains({good})`{command if evidence.folder else ''}."
    )


def chain_list(numbers: Iterable[int]) -> str:
    *first, last = map(str, numbers)
    if len(first) > 8:
        return f"chains {', '.join(first[:8])} and {len(first) - 7} more"
    return f"chains {', '.join(first)} and {last}" if first else f"chain {last}"


def _named(evidence: Evidence, key: Any) -> str:
    quantity, animal = key
    return f"the {evidence.words[quantity]}" + (f" of {quoted(animal)}" if animal else "")


def _more_draws(draws: int, folder: str | None) -> str:
    if folder is None:
        return f"Next: fit again with draws={draws}."
    return f"Next: go on with `torchstap resume {folder} --draws {draws}`."
