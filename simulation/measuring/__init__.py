"""From visits to totals, in bounded memory.

definitions   what each metric is: who counts, with what value, and when
plan          which totals a set of metrics needs
scopes        a system's visits, station by station and from end to end
streaming     the totals of one long run, chunk by chunk
windowed      the totals of many whole runs, window by window
single_run    the plain statistics of one short run, as an ordinary simulator reports them
"""
