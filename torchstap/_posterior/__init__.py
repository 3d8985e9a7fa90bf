"""Draws turned into answers: behaviors, sharing, diagnostics and criteria."""
