"""Figures, the terminal tables, and the five report files."""
