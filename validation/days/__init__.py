"""Estimates and verdicts for a horizon, or a periodic steady state.

agenda      what is checked and drawn by default
unseen      what the days that were simulated may have missed
sample      an estimate for each metric, from its window's tallies
experiment  replications, added round by round
checking    simulate until every check is decided
simulated   what ``simulate`` returns
"""
