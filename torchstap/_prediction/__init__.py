"""What a fit says of other steps than its own: new tracks, the future, and tracks it might have seen."""
