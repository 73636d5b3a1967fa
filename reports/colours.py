"""Okabe and Ito's colours, which the colour-blind can tell apart. In a figure each has a marker or dash of its own."""

BLUE, SKY, ORANGE, VERMILION, GREEN, PURPLE = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#009E73", "#CC79A7"
BLACK = "#000000"
