"""Figures, exported files and the HTML page."""
