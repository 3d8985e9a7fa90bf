"""Missing fixes, predicted under given draws.

The fit has no term for a step with a missing end. Here those steps get theirs, and a short Markov chain for each
draw moves the missing fixes and those steps' states. All else stays as it was drawn.
"""

import numpy as np
import torch
from torch import Tensor

from torchstap._gibbs.choices import choose
from torchstap._gibbs.layout import Gaps
from torchstap._gibbs.missing import move_missing
from torchstap._gibbs.steps import describe_steps, on_the_line
from torchstap._model.hmm import Hmm
from torchstap._model.law import log_density
from torchstap._model.observations import Observations

_ROUNDS, _MOVES = 4, 10  # draws of the states, and moves of the fixes after each
_CPU = torch.device("cpu")


def fill(observations: Observations, hmm: Hmm, paths: np.ndarray) -> np.ndarray:
    """[draw, missing, 2] for draws with these chains and ``paths`` [draw, step]."""
    gaps, path = Gaps.of(observations, _CPU), torch.tensor(paths)
    law, states = hmm.law.map(np.array).on(_CPU), hmm.initial.shape[-1]
    steps = _on_lines(observations, gaps).repeat(1, len(path), 1)
    unseen = torch.as_tensor(np.flatnonzero(np.isnan(observations.displacements[gaps.step, 0])))
    terms, log_rows = law.terms()[:, :, gaps.animal[unseen]], torch.as_tensor(hmm.transition).log()
    each = law.map(lambda field: field.flatten(1, 2))
    for _ in range(_ROUNDS):
        density = log_density(steps[:, :, unseen, None], terms)
        for parity in range(2):  # steps that are not neighbours are independent
            some = gaps.step[unseen] % 2 == parity
            step = gaps.step[unseen][some]
            logits = density[:, some] + _given_neighbours(observations, log_rows, path, step)
            path[:, step] = choose(logits)[..., 0].to(path.dtype)
        for _ in range(_MOVES):
            steps, _ = move_missing(gaps, steps, each, gaps.animal * states + path[:, gaps.step])
    return steps[2:4, :, gaps.missing_place].movedim(0, -1).numpy()


def _on_lines(observations: Observations, gaps: Gaps) -> Tensor:
    """[7, 1, touched]"""
    fixes, start = on_the_line(observations), observations.step_point
    moves = fixes[start + 1] - fixes[start]
    bearing = np.arctan2(moves[:, 1], moves[:, 0])[observations.bearing_step]
    return describe_steps(*map(torch.as_tensor, (moves.T, fixes[start].T, bearing)))[:, None, gaps.step]


def _given_neighbours(observations: Observations, log_rows: Tensor, path: Tensor, step: Tensor) -> Tensor:
    """[draw, step, state] the log-probability of the transitions into and out of each ``step``."""
    starts, draw = torch.as_tensor(observations.starts_segment), torch.arange(len(path))[:, None]
    animal, following = torch.as_tensor(observations.step_animal)[step], (step + 1) % observations.steps
    into = log_rows[draw, animal, path[:, step - 1].long()]
    onwards = log_rows.mT[draw, animal, path[:, following].long()]
    return torch.where(starts[step, None], 0, into) + torch.where(starts[following, None], 0, onwards)
