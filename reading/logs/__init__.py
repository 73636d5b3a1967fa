"""Read another simulator's log, with a row for each visit, event or customer, into ``Visits``.

docs/reference/logs.md says what a log may look like, and docs/methods/logs.md how it is judged.

What is known beforehand:

    trace             the user's options
    expectations      what the scenario says about its log
    vocabulary        the words by which headings and events are recognised

From a file to a table of visits; start at ``shapes``:

    raw_logs          a file or a DataFrame as a header and a table of cells
    split_dates       a date and a time of day that stand in two columns, or in one number
    layouts           the file's shape, and which column has which role, such as ``arrival``
    tables            the two together
    event_names       the kind and the station of each event
    event_pairs       which events belong to one visit
    event_rows        visits from a row for each event
    customer_rows     visits from a row for each customer
    columns           the table of visits

The cells that are times; start at ``clocks``:

    timestamps        text as numbers, clock times, dates and zones
    dates             the order of day, month and year
    time_zones        offsets and summer time
    midnights         the day of a clock time that has no date
    units             the unit of each column
    precision         the unit to which a column was rounded

From that table to runs of customers; start at ``customers`` or ``network_logs``:

    parsed_rows       each row's times, outcome, type and run
    labels            the cells that are words: outcomes and types
    times             each row's arrival, start of service and departure, and their time tolerance
    bad_rows          rows that are impossible
    runs              which rows belong to the same run
    customers         the outcomes that the log leaves open; ``read_log`` reads one station's log
    omitted_journeys  whether one station's log lacks customers who were still elsewhere
    log               the result, and which of its customers are an unbiased sample
    days              for a scenario with a horizon, one run for each day, with 0 at its opening
    day_cuts          how the days were cut at their ends
    partial_days      days that are incomplete
    journey_dates     journeys past midnight, and customers' numbers that recur on other dates
    network_logs      a network's log: that of each station, and each customer's route
"""
