"""The model in SimPy: a process for each customer, and a resource for each station.

It serves a station, a network and a day alike. It is given the same random numbers as the compiled engines, and shares
none of their logic, so that their agreement means something. Start at ``customer``.

customer     the source of arrivals, and all that can happen to a customer
station      a station's parts, the door at which blocked customers wait, and where customers go next
servers      the resources: who is served next, who is preempted, and how many servers are on duty
work         how long a service takes: processor sharing, speeds and breakdowns
environment  SimPy's clock, with the order of the events that fall on one instant
inputs       the random numbers, one at a time
records      a row for each visit
engine       runs the model for the rest of the simulator
"""
