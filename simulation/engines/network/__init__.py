"""The compiled engines for networks.

loop           the rules between stations, on the steps of events/
recursion      a quicker way where every station is first come, first served and loses nobody
layout         the plain arrays that the compiled engines read, and how they draw a time and a route
moves          customers on their way from one station to another
book           the rows of the visits that are not handed over yet
compiled       the Python around the two kernels
driver         feeds an engine, and hands over its visits
"""
