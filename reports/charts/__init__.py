"""Figures of lines and points, described as data. The page writes them as SVG, and ``--plot`` through matplotlib."""
