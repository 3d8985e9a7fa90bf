"""Message passing on hidden Markov chains. Knows nothing of animals."""
