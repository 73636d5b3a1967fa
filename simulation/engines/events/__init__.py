"""The compiled event engine, for every station that the recursion cannot run.

state      the plain arrays that it works on
supplies   random numbers that belong to no customer
calendar   which station has the next event
heaps      many priority queues in one array
lines      who is served next, and who is displaced
service    a customer at a server: work, speeds and breakdowns
staffing   changes of shift, and the night between two days
loop       arrivals, and all that is due between them
driver     the Python around the loop: it feeds it, makes room, and collects the records
compiling  how these files become one kernel
"""
