"""From the draws' states to behaviors."""
