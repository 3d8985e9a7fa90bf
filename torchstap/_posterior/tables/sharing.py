"""Which parameters the animals' behaviors have in common, as probabilities and in sentences."""

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from torchstap._base.wording import printable
from torchstap._model.draws import SlotIndex
from torchstap._posterior.diagnostics.verdict import FEWEST_DRAWS
from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables.frames import RARE_SHARE
from torchstap._posterior.tables.parameters import attractors, entry_draws

MOST_ANIMALS = 24  # that the statements are about: those with the longest tracks
_MOST_NAMED = 6
_LEEWAY = 0.1  # of a chain's probability about the others', beside three Monte Carlo errors at the worst
_COLUMNS = ["parameter", "who", "animals", "steps", "probability", "lowest", "highest", "settled"]


def sharing(grouping: Grouping, name: str, entries: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
    """[entry, entry] the probability that two entries' main states have one value of a parameter.

    ``rows`` are among the grouping's picks.
    """
    posterior, (chain, draw) = grouping.fitted.posterior, (part[rows, None] for part in grouping.picks)
    if name not in posterior.words.shared:
        raise posterior.words.refusal(name, posterior.words.shared)
    main = entry_draws(grouping).main[rows, entries]
    return posterior.sharing(name, SlotIndex(chain, draw, grouping.entry_animal[entries], main))


def sharers(grouping: Grouping) -> np.ndarray:
    """[entry] those that are not rare. If only attractors can be shared, they must have one."""
    fitted = grouping.fitted
    common = grouping.entry_steps >= RARE_SHARE * fitted.observations.animal_steps[grouping.entry_animal]
    if fitted.posterior.words.shared != ("mu",):
        return common
    return common & ~np.isnan(attractors(grouping, entry_draws(grouping))[:, 0])


def statements(grouping: Grouping) -> pd.DataFrame:
    """A row for each set of entries that more likely than not share a parameter, the largest first."""
    fitted, chains = grouping.fitted, grouping.fitted.draws.chains
    longest = np.argsort(-fitted.observations.animal_steps, kind="stable")[:MOST_ANIMALS]
    entries = np.flatnonzero(sharers(grouping) & np.isin(grouping.entry_animal, longest))
    each, rows = len(grouping.picks[0]) // chains, []
    for name in fitted.posterior.words.shared if len(entries) > 1 else ():
        by_chain = np.stack(
            [sharing(grouping, name, entries, slice(c * each, (c + 1) * each)) for c in range(chains)]
        )
        sets = fcluster(
            linkage(squareform(1 - by_chain.mean(axis=0), checks=False), "average"), 0.5, "distance"
        )
        for members in (np.flatnonzero(sets == one) for one in np.flatnonzero(np.bincount(sets) > 1)):
            first, second = members[np.array(np.triu_indices(len(members), 1))]
            own, chances = entries[members], by_chain[:, first, second].mean(axis=1)
            agreed = np.abs(chances - chances.mean()).max() <= _LEEWAY + 1.5 / np.sqrt(each)
            sizes = len(set(grouping.entry_animal[own])), grouping.entry_steps[own].sum()
            checked = chains > 1 and each >= FEWEST_DRAWS
            rows.append(
                (
                    name,
                    _who(grouping, own),
                    *sizes,
                    chances.mean(),
                    chances.min(),
                    chances.max(),
                    agreed and checked,
                )
            )
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"settled": bool})
    return table.sort_values("steps", ascending=False, kind="stable", ignore_index=True)


def sentences(grouping: Grouping, table: pd.DataFrame) -> list[str]:
    """From `statements`: one for all that the same entries share, as far as that is settled or is not."""
    meanings, found = grouping.fitted.posterior.words.parameters, []
    for (who, settled), rows in table.groupby(["who", "settled"], sort=False):
        traits = [
            f"{meanings[name]} ({name}, {chance:.2f})"
            for name, chance in zip(rows["parameter"], rows["probability"], strict=True)
        ]
        doubt = f" Not settled: the chains give {rows['lowest'].min():.2f} to {rows['highest'].max():.2f}."
        found.append(f"Shared by {who}: {_joined(traits)}.{'' if settled else doubt}")
    return found


def _who(grouping: Grouping, entries: np.ndarray) -> str:
    """As in "Ash and Bo in behavior 2"."""
    names, behaviors = grouping.fitted.tracks.animals, dict[tuple[int, ...], list[int]]()
    for label in np.unique(grouping.entry_label[entries]):
        behaviors.setdefault(
            tuple(grouping.entry_animal[entries[grouping.entry_label[entries] == label]]), []
        ).append(label)
    parts = []
    for animals, labels in behaviors.items():
        named = [printable(names[animal]) for animal in animals[:_MOST_NAMED]]
        named += [f"{len(animals) - len(named)} more"] * (len(animals) > len(named))
        who = f"all {len(names)} animals" if len(animals) == len(names) > 2 else _joined(named)
        numbers = f"behavior{'s' * (len(labels) > 1)} " * isinstance(grouping.names[0], int)
        parts.append(f"{who} in {numbers}{_joined([printable(grouping.names[label]) for label in labels])}")
    return "; ".join(parts)


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
