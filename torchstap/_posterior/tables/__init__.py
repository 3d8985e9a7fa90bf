"""What each behavior is like, and when it happens."""
