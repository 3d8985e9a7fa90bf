"""The sampler as the fit loop sees it."""

from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap._fixed.batch import Batch
from torchstap._fixed.conditionals.paths import laid_anew
from torchstap._fixed.moves import MOVES, Move, sweep
from torchstap._fixed.spec import Spec
from torchstap._fixed.state import COMMON, LAW, State, blank_state
from torchstap._fixed.switching import tallied, varying_odds
from torchstap._fixed.warmup import search
from torchstap._fixed.warmup.search import Judged
from torchstap._fixed.warmup.start import first_state, fit_animals
from torchstap._gibbs.conjugates import NormalVector
from torchstap._gibbs.outcome import Outcome
from torchstap._gibbs.shards import Shards, study_size
from torchstap._model.interfaces import View
from torchstap._model.law import Law
from torchstap._model.observations import Observations
from torchstap.distributions._inverse_wishart import determinant

_HANDOVER = 3  # rounds in which animals are fitted to what the search found on a sample


@dataclass(frozen=True)
class Swept:
    state: State  # during the search, of all the starts that are left
    judged: Judged  # the other starts; and in the end all
    searching: bool


class Sampler:
    """The `Kernel` of the model with a fixed number of states."""

    def __init__(
        self,
        observations: Observations,
        model: Spec,
        *,
        chains: int,
        warmup: int,
        device: torch.device,
        slices: bool = False,
        shards: Shards | None = None,
        memory_budget: int | None = None,
    ) -> None:
        self.batch = Batch(
            observations, model, chains, device, slices=slices, shards=shards, memory_budget=memory_budget
        )
        sizes = study_size(observations, shards, device)
        self._sampled = search.is_large(*sizes)
        self.period = warmup // search.PERIODS
        sample = search.sample_of(observations, *sizes)
        seen = self.batch.shards.total(
            torch.tensor([observations.seen.sum(), sample.seen.sum()], device=device)
        )
        self._over_sample = seen[0] / seen[1].double()  # so that the trace is of all the steps throughout
        self._searches = {
            starts: Batch(sample, model, starts, device, shards=shards, memory_budget=memory_budget)
            for starts in {
                search.candidates(chains, halvings) for halvings in range(search.HALVINGS * bool(self.period))
            }
        }
        for batch in self._searches.values():
            batch.fuse = self.batch.fuse

    @property
    def compiled(self) -> bool:
        return self.batch.fuse.compiled

    @compiled.setter
    def compiled(self, value: bool) -> None:
        self.batch.fuse.compiled = value

    @torch.inference_mode()
    def start(self) -> Swept:
        batch = self._searches[max(self._searches)] if self.period else self.batch
        return Swept(first_state(batch), Judged.none(batch), searching=bool(self.period))

    @torch.inference_mode()
    def advance(self, swept: Swept, number: int) -> tuple[Swept, dict[str, Tensor]]:
        if self.period and number % self.period == 0:
            swept = self._after_periods(swept, number // self.period)
        batch = self._batch_of(swept)
        state, outcomes = sweep(
            batch, swept.state, _due(number), climb=number < search.CLIMBS_UNTIL * self.period
        )
        traces = {tag: values[: self.batch.chains] for tag, values in trace(batch, state, outcomes).items()}
        if swept.searching and self._sampled:
            traces["log_likelihood"] = traces["log_likelihood"] * self._over_sample
        return Swept(state, swept.judged, swept.searching), traces

    def phase(self, number: int) -> Hashable | None:
        searching = self.period and number <= max(search.POOLS_AFTER, search.CLIMBS_UNTIL) * self.period
        return None if searching else _due(number)

    def _batch_of(self, swept: Swept) -> Batch:
        return self._searches[len(swept.state.pull)] if swept.searching else self.batch

    def _after_periods(self, swept: Swept, periods: int) -> Swept:
        if not (1 <= periods <= search.HALVINGS or periods == search.POOLS_AFTER):
            return swept
        state, judged = search.ranked(self._batch_of(swept), swept.state)
        if periods == search.POOLS_AFTER:
            return Swept(search.pooled(state, judged), swept.judged.joined(judged), searching=False)
        kept = search.candidates(self.batch.chains, periods)
        state, searching = state.map(lambda tensor: tensor[:kept]), periods < search.HALVINGS
        if searching or not self._sampled:
            state = laid_anew(self._searches[kept] if searching else self.batch, state)
        else:
            state = fit_animals(self.batch, {name: getattr(state, name) for name in COMMON}, _HANDOVER)
        return Swept(state, swept.judged.joined(judged[kept:]), searching)

    def record(self, swept: Swept) -> dict[str, Tensor]:
        """The fields of `FixedDraws`, without the draw axis. The optional ones may be empty."""
        state, batch = swept.state, self.batch
        reach = batch.reach[:, None]
        mean, covariance = NormalVector(1.0).moments(state.attractor_statistics)
        own = varying_odds(batch, state)
        return {name: getattr(state, name) for name in LAW} | {
            "odds": state.odds[..., 0],
            "slopes": state.odds[..., 1:],
            "spread": state.spread[..., 0],
            "slope_spread": state.spread[..., 1:],
            "moments": state.moments,
            "df": state.df if batch.model.student else state.df + torch.inf,
            "path": state.slot,
            "counts": state.transitions.sum(2),
            "log_likelihood": state.log_likelihood,
            "attractor": state.attractor + batch.centre[:, None],
            "attractor_law": torch.cat([mean * reach - state.attractor, covariance * reach.square()], -1),
            "animal_odds": own[..., 0],
            "animal_slopes": own[..., 1:],
            "path_log_probability": state.switching[..., 0].sum(-1),
            "search": swept.judged.summary().expand(batch.chains, -1),
        }

    @torch.inference_mode()
    def view(self, swept: Swept) -> View:
        """During the search: of the best starts, with paths of all the steps if it is on a sample."""
        batch, state = self.batch, swept.state.map(lambda tensor: tensor[: self.batch.chains])
        if swept.searching and self._sampled:
            state = fit_animals(batch, {name: getattr(state, name) for name in COMMON}, 1)
        own = state.map(lambda tensor: tensor[:, None].expand(-1, batch.animals, *tensor.shape[1:]))
        law = Law(state.attractor + batch.centre[:, None], own.pull, own.drift, own.sigma, own.frame)
        numbers = {"frame": own.frame, "df": own.df if batch.model.student else own.df + torch.inf}
        return View(state.slot, batch.step_animal, state.transitions.sum(2), law, numbers)

    def pack(self, swept: Swept) -> dict[str, Tensor]:
        state, judged = swept.state, swept.judged
        narrow = {name: getattr(state, name).to(torch.uint8) for name in ("slot", "member")}
        flag = torch.full((1,), swept.searching, dtype=torch.uint8, device=self.batch.device)
        return (
            state.tensors() | narrow | {"behind": judged.behind, "traits": judged.traits, "searching": flag}
        )

    @torch.inference_mode()
    def unpack(self, packed: dict[str, Tensor]) -> Swept:
        packed = {name: tensor.to(self.batch.device) for name, tensor in packed.items()}
        judged, searching = Judged(packed.pop("behind"), packed.pop("traits")), bool(packed.pop("searching"))
        packed |= {name: packed[name].long() for name in ("slot", "member")}
        batch = self._searches[len(packed["pull"])] if searching else self.batch
        if "switching" in packed:
            state = State(**packed)
        else:  # run format 2 has intercepts alone
            packed |= {name: packed[name][..., None] for name in ("odds", "spread", "deviation")}
            state = tallied(batch, blank_state(batch, **packed))
        # Under another memory budget the places are the same, but for the padding at their end.
        laid_out = state.member.shape[1] == batch.step_at.numel()
        return Swept(state if laid_out else laid_anew(batch, state), judged, searching)


def _due(number: int) -> tuple[Move, ...]:
    return tuple(move for move in MOVES if number % move.period == 0)


def trace(batch: Batch, state: State, outcomes: dict[str, Outcome]) -> dict[str, Tensor]:
    """[chain] values by TensorBoard tag. The states are numbered by their scatter in this sweep."""
    moves, idle = (
        [move.name for move in MOVES if move.needed(batch) and not move.gibbs],
        state.pull.new_zeros(2, batch.chains),
    )
    counts = [outcomes[move].counts() if move in outcomes else idle for move in moves]
    sums = batch.shards.total(
        torch.cat([state.log_likelihood.sum(1)[None], state.transitions.sum((1, 2)).T, *counts])
    )
    steps, rates = sums[1 : 1 + batch.slots].T, sums[1 + batch.slots :]
    per_state = {
        "scatter": determinant(state.sigma) ** 0.25,
        "share": steps / steps.sum(1, keepdim=True),
        "pull": state.pull,
        "drift_ahead": state.drift[..., 0],
        **({"df": state.df} if batch.model.student else {}),
    }
    values = torch.stack(list(per_state.values()))
    values = values.gather(2, values[0].argsort().expand_as(values)).mT.flatten(0, 1)
    tags = [f"Behavior/{name}_{number + 1}" for name in per_state for number in range(batch.slots)]
    tags += [f"{kind}/{move}" for move in moves for kind in ("accepted", "proposed")]
    return {"log_likelihood": sums[0], **dict(zip(tags, torch.cat([values, rates]), strict=True))}
