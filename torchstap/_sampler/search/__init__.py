"""The warm-up search for a good mode. Nothing here keeps the posterior, or runs after warm-up."""

from torchstap._sampler.search.schedule import SEARCH_UNTIL, search, searches, settle
from torchstap._sampler.search.start import first_state, first_steps

__all__ = ["SEARCH_UNTIL", "first_state", "first_steps", "search", "searches", "settle"]
