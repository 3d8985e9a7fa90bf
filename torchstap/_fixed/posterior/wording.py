"""The model with a fixed number of states in words."""

from collections.abc import Iterator

import numpy as np

from torchstap._base.wording import count, percent
from torchstap._fixed.draws import FixedDraws
from torchstap._fixed.posterior.alignment import Alignment
from torchstap._fixed.spec import Spec
from torchstap._fixed.warmup.search import PERIODS
from torchstap._model.observations import Observations, Scaling
from torchstap._model.words import Column, Words

_PARAMETERS = {
    "mu": "the attractor",
    "pull": "the share of the way to it",
    "drift": "the step along the heading",
    "sigma": "the scatter of steps",
    "frame": "whether that turns with the animal",
    "df": "the degrees of freedom",
}
_QUANTITIES = {
    "share": "share of time",
    "animal_share": "share of time",
    "scatter": "scatter",
    **{f"sigma_{entry}": f"sigma {entry}" for entry in ("xx", "xy", "yy")},
    "drift": "drift",
    "drift_ahead": "drift ahead",
    "drift_left": "drift to the left",
    "pull": "pull",
    "frame": "frame of the scatter",
    "df": "degrees of freedom",
    "attractor_x": "attractor's x",
    "attractor_y": "attractor's y",
    "transition": "typical chance of passing",
    "animal_transition": "chance of passing",
    "spread": "spread between animals in passing",
}
_COLUMNS = (
    Column("scatter", "Scatter ({unit})"),
    Column("drift_ahead", "Drift ahead ({unit})"),
    Column("drift_left", "Drift left ({unit})"),
    Column("pull", "Pull", share=True),
    Column("df", "df"),
    Column("p_turning", "Turns with it", share=True, probability=True),
)
_ABOUT_COLUMNS = (
    "Drift is the centre of a step, measured from the last heading. Scatter is its spread about that centre, "
    "det(Sigma)^(1/4). Pull is the share of the way to the animal's attractor that a step covers. The last "
    "column is the probability that the shape of the scatter turns with the animal rather than keeping to the map."
)
_ABOUT_DF = " The lower df is, the more often a step is far longer than usual; it cannot fall below 2."
_ABOUT_SHARING = (
    "Only attractors can differ between animals, and those that the tracks identify are shown. Each pair is "
    "judged alone, from even odds, so 0.5 means that the tracks do not say."
)
_ON_EQUAL_MODES = (
    "The tracks can be divided into this many behaviors in more than one way, which is a finding. Look at each "
    "with `--chains` or `run.select_chains`, or try one state more or fewer (`--states`)."
)
_UNTIED = "With a fixed number of states there is no {}. {}"
_COMMON = 'It is common to all animals, so only "mu" can be shared or not.'
_INSTEAD = {
    "tau": _UNTIED.format("tau", 'Use "pull", which is (1 - rho) tau in the paper\'s model.'),
    "eta": _UNTIED.format("eta", 'Use "drift", which is rho eta in the paper\'s model.'),
    "rho": _UNTIED.format("rho", 'Its three uses are "pull", "drift" and "frame".'),
    **{name: _COMMON for name in _PARAMETERS if name != "mu"},
}
_FEW_STEPS, _SMALL_SHARE = (
    10,
    0.01,
)  # a state with fewer, in the poorest twentieth of the draws, is not filled
_FEW_OUTLIERS, _BRIEF = 0.03, 0.5  # of the steps; and the chance of staying
_UNSURE = 0.5


def words_for(model: Spec) -> Words:
    return Words(
        variant={"states": str(model.states), "tails": model.tails},
        parameters=_PARAMETERS,
        quantities=_QUANTITIES,
        columns=tuple(column for column in _COLUMNS if model.student or column.name != "df"),
        about_columns=_ABOUT_COLUMNS + _ABOUT_DF * model.student,
        shared=("mu",),
        shares=True,
        about_sharing=_ABOUT_SHARING,
        on_equal_modes=_ON_EQUAL_MODES,
        instead=_INSTEAD,
    )


def method(model: Spec) -> str:
    return (
        f"a Bayesian hidden Markov model with {count(model.states, 'state')} common to all animals, in which "
        f"steps are bivariate {'Student' if model.student else 'normal'} about a drift along the last heading and a "
        "pull towards an attractor; each animal had its own attractors, and a normal random effect on the "
        "log-odds of each switch"
    )


def about_the_search(summary: np.ndarray, scaling: Scaling) -> str:
    """From `Judged.summary`."""
    (starts, reached, behind), (scatter, share) = summary[:3], summary[3:].reshape(2, -1)
    if not starts:
        return f"There was no search for the best mode, which needs a warm-up of {PERIODS} sweeps or more."
    text = f"Of the {starts:.0f} starts, {reached:.0f} reached the best mode."
    if reached < starts:
        order = np.argsort(scatter)
        states = ", ".join(f"{float(f'{scatter[k] * scaling.scale:.2g}'):,g} ({share[k]:.0%})" for k in order)
        text += (
            f" The best of the others was {behind:,.0f} behind in log-likelihood when it was set aside, with these "
            f"scatters and shares of time: {states}."
        )
    if reached < 3:
        text += " So few may have missed a better mode: compare with another seed (`--seed`)."
    return text


def doubts(observations: Observations, draws: FixedDraws, alignment: Alignment) -> Iterator[str]:
    """A paragraph for each state that is no behavior."""
    frequency, slots = alignment.frequency, np.argsort(alignment.slot_states)
    if frequency.shape[1] == 1:
        return
    steps = np.take_along_axis(np.stack([counts.sum(1) for counts in draws.counts]), slots, 2).reshape(
        -1, slots.shape[2]
    )
    lengths = np.hypot(*observations.displacements.T)
    labels, seen = frequency.argmax(1), ~np.isnan(lengths)
    for state, (often, own) in enumerate(zip(frequency.T, steps.T, strict=True)):
        name, usual, taken = f"Behavior {state + 1}", np.median(own), (labels == state) & seen
        share = usual / observations.steps
        stays = (taken[1:] & taken[:-1]).sum() / max(taken.sum(), 1)
        if taken.any() and (zeros := (lengths[taken] == 0).mean()) >= 0.5:
            yield (
                f"{name} has collapsed onto repeated positions: {zeros:.0%} of its steps have length zero, so its "
                "scatter comes from the prior. If those are a collar's repeats and not rest, leave them out."
            )
        elif taken.any() and share < _FEW_OUTLIERS and stays < _BRIEF and _longest(lengths, seen, taken):
            yield (
                f"{name} is a few outliers: about {count(round(usual), 'long step')} ({percent(share)}) that seldom follow "
                "each other. If they are wild fixes, leave them out (`--max-speed`)."
            )
        elif np.quantile(own, 0.05) < max(
            _FEW_STEPS, _SMALL_SHARE * observations.steps * (usual > 4 * np.quantile(own, 0.05))
        ):
            yield (
                f"The tracks do not fill {len(steps.T)} states: behavior {state + 1} has {np.quantile(own, 0.05):,.0f} steps or fewer in "
                "one draw of twenty, so its parameters are largely the prior's. Fit fewer (`--states`)."
            )
        elif often[seen] @ often[seen] < _UNSURE * often[seen].sum():
            yield (
                f"The tracks do not fill {len(steps.T)} states: most steps that a draw puts in behavior {state + 1} are in "
                "another in the next. Fit fewer (`--states`)."
            )


def _longest(lengths: np.ndarray, seen: np.ndarray, taken: np.ndarray) -> bool:
    return bool(np.median(lengths[taken]) >= np.quantile(lengths[seen], 1 - 2 * _FEW_OUTLIERS))
