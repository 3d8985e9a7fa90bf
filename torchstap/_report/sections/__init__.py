"""The page's sections, as text, tables and pictures."""
