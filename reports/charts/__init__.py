"""Figures of lines and points, described as data. ``plotted`` hands them to matplotlib."""
