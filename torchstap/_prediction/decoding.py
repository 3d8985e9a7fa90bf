"""Label new tracks with a run's behaviors.

In each draw an animal has its own fitted states, if the run knows it, and one further state for each
of the run's commonest behaviors: the mixture of all the fitted states that count as that behavior.
Those further states share the base weight that the animal's own leave over, which for a new animal is
all of it. A new animal's transitions between them are learned from its own track.
"""

import logging

import numpy as np
import pandas as pd
import torch

from torchstap._base.errors import InputError
from torchstap._base.wording import count, listing
from torchstap._hmm.chains import Chains
from torchstap._hmm.inference import expected_transitions, smooth, viterbi
from torchstap._model.fitted import observe
from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables.frames import source_names, step_frame
from torchstap._posterior.values import Picks, spread_draws
from torchstap._prediction.emissions import Steps
from torchstap._prediction.slots import NEW, Slots, in_batches, match_animals
from torchstap._tracks import Tracks

logger = logging.getLogger(__name__)

DRAWS = 32
COMMON_BEHAVIORS = 16
_LEARNING_ROUNDS = 12
_COMPONENTS = 128  # fitted states in the mixtures of one draw


def decode(grouping: Grouping, tracks: Tracks, *, draws: int, device: torch.device) -> pd.DataFrame:
    """A row per step: probabilities averaged over about ``draws`` draws, and the path of a typical one."""
    if grouping.per_animal:
        raise InputError("Decoding needs behaviors that mean the same in every animal: leave out per_animal.")
    decoder = _Decoder(grouping, tracks, device)
    decoder.announce(tracks.animals)
    picks = spread_draws(grouping.fitted.draws, draws)
    animal, names = decoder.steps.layout.step_group, pd.Index(grouping.names)
    decoder.learn_new_animals(picks)
    chances = decoder.probabilities(picks)
    chains, labels = decoder.chains(_most_typical(grouping, picks))
    ours = {"viterbi": names[labels[0, animal, viterbi(chains)[0].cpu().numpy()]]}
    ours |= {f"probability_{names[label]}": chances[:, choice] for choice, label in enumerate(decoder.common)}

    frame = step_frame(tracks, names[decoder.choices[animal, chances.argmax(1)]], chances.max(1))
    frame.columns = source_names(frame.columns, list(ours))
    edge = frame.shape[1] - tracks.extras.shape[1]
    return pd.concat([frame.iloc[:, :edge], pd.DataFrame(ours), frame.iloc[:, edge:]], axis=1)


class _Decoder:
    def __init__(self, grouping: Grouping, tracks: Tracks, device: torch.device) -> None:
        self.grouping, self.device = grouping, device
        self.steps = Steps.of(observe(tracks, grouping.fitted.scaling))
        self.animals = match_animals(grouping.fitted, tracks.animals)
        self.sizes = np.bincount(grouping.labels)
        self.common = np.sort(np.argsort(-self.sizes, kind="stable")[:COMMON_BEHAVIORS])
        self.choices = self._choices()
        self.learned = np.zeros((len(self.animals), len(self.common), len(self.common)))

    def _choices(self) -> np.ndarray:
        """[animal, choice] the common labels, then the animal's own rarer ones, padded with -1."""
        rare = ~np.isin(self.grouping.entry_label, self.common)
        animal = self.grouping.entry_animal[rare]
        rank = np.arange(len(animal)) - np.searchsorted(animal, animal)
        own = np.full((self.grouping.fitted.observations.animals + 1, rank.max(initial=-1) + 1), -1)
        own[animal, rank] = self.grouping.entry_label[rare]  # the last row, which NEW selects, stays empty
        return np.hstack([np.tile(self.common, (len(self.animals), 1)), own[self.animals]])

    def announce(self, names: tuple[str, ...]) -> None:
        new = [name for name, number in zip(names, self.animals, strict=True) if number == NEW]
        which = f" ({listing(new)})" if new else ""
        logger.info(
            f"The run knows {count(len(names) - len(new), 'animal')} by name; new to it: {len(new)}{which}."
        )
        if new and len(self.sizes) > len(self.common):
            share = self.sizes[self.common].sum() / self.sizes.sum()
            logger.warning(
                f"New animals are labelled with the {len(self.common)} commonest of the run's "
                f"{len(self.sizes)} behaviors, which hold {share:.1%} of its steps. "
                "To bring in the rest, ask for fewer behaviors."
            )

    def learn_new_animals(self, picks: Picks) -> None:
        """Estimate the new animals' transition counts by EM, under another of the picks in each round."""
        new, common = self.animals == NEW, len(self.common)
        if not new.any():
            return
        for pick in np.linspace(0, len(picks[0]) - 1, _LEARNING_ROUNDS).round().astype(int):
            moves = expected_transitions(self.chains((picks[0][[pick]], picks[1][[pick]]))[0])
            self.learned[new] = moves[0, :, -common:, -common:].cpu().numpy()[new]

    def probabilities(self, picks: Picks) -> np.ndarray:
        """[step, choice] smoothed, and averaged over the picks."""
        animal = self.steps.layout.step_group
        total = np.zeros((len(animal), self.choices.shape[1]))
        for batch in in_batches(picks, len(self.animals)):
            chains, labels = self.chains(batch)
            choice = (labels[..., None] == self.choices[:, None]).argmax(-1)
            for part in smooth(chains):
                own = total[part.steps]
                cell = choice[part.batch][:, animal[part.steps]] + own.shape[1] * np.arange(len(own))[:, None]
                own += np.bincount(cell.ravel(), part.probabilities.cpu().numpy().ravel(), own.size).reshape(
                    own.shape
                )
        return total / total.sum(1, keepdims=True)

    def chains(self, picks: Picks) -> tuple[Chains, np.ndarray]:
        """The hidden chains of some draws, and the label of each state [draw, animal, state]."""
        fitted = self.grouping.fitted
        slots = Slots.of(fitted, picks, self.animals)
        slot_labels = self.grouping.slot_labels(picks)
        mixtures = [self._mixtures(*draw) for draw in zip(*picks, slot_labels, strict=True)]
        width = max(len(values) for values, _ in mixtures)
        values = np.array([np.resize(values, (width, 9)) for values, _ in mixtures])
        weights = np.array([np.pad(weights, ((0, width - len(weights)), (0, 0))) for _, weights in mixtures])
        sizes = weights.sum(1, keepdims=True)
        extra = slots.elsewhere[..., None] * sizes / sizes.sum(-1, keepdims=True)
        chains = self.steps.chains(
            slots.expected_chain(extra, self.learned),
            self.device,
            self.steps.emission(slots.values, self.device),
            self.steps.mixed_emission(values, weights / np.maximum(sizes, 1), self.device),
        )
        own = slots.take(slot_labels[:, self.animals])
        return chains, np.concatenate([own, np.broadcast_to(self.common, extra.shape)], -1)

    def _mixtures(self, chain: int, draw: int, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A draw's distinct states [state, 9], and their steps in each common behavior [state, common]."""
        draws = self.grouping.fitted.draws
        used = np.isin(labels, self.common)
        values, state = np.unique(draws.slot_values((chain, draw))[used], axis=0, return_inverse=True)
        steps = np.zeros((len(values), len(self.common)))
        np.add.at(steps, (state, np.searchsorted(self.common, labels[used])), draws.counts[chain, draw][used])
        rank = np.where(steps > 0, np.argsort(np.argsort(-steps, axis=0), axis=0), len(values)).min(1)
        kept = np.argsort(rank, kind="stable")[:_COMPONENTS]  # the largest of each behavior, in turns
        return values[kept], steps[kept] * steps.sum(0) / np.maximum(steps[kept].sum(0), 1)


def _most_typical(grouping: Grouping, picks: Picks) -> Picks:
    """The pick whose states give the most fitted steps their label."""
    agreement = [
        np.maximum.reduceat(grouping.overlap(*pick), grouping.first_entry).sum()
        for pick in zip(*picks, strict=True)
    ]
    best = [int(np.argmax(agreement))]
    return picks[0][best], picks[1][best]
