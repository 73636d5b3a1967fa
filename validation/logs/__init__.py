"""Verdicts on other simulators' logs. Start at ``judging``; docs/methods/logs.md has the method.

A log is judged in three parts. The *replay* checks, without statistics, that every start, loss
and departure follows from the log's own arrivals and service times. The *inputs* are compared with
the scenario's distributions by hypothesis tests. The *results*, such as the mean wait, are compared
with repetitions of the log's runs, and in a long log with a solver or our own simulation.

Terms that the modules share:

- A *run* is one replication in the log, or one day. A *row* is an index into the arrays of visits,
  and a *line* is a line of the log's file.
- The *time tolerance* is the most by which rounding can separate two logged times that were the
  same instant. So it also bounds the error of a logged duration.
- Something *surely* happened if it did for all true times that round to the logged ones, and
  *possibly* if it did for some.
- A *violation* is a row that surely breaks a rule of the model.
- *Omitted* customers were in the system but have no row: those of a deleted warm-up, those still
  present when the run ended, and in some logs those who were lost. A run's log is *complete* at a
  time at which no customer omitted from its start or its end can be present.
- A run's *unbiased span* is the interval of arrival times whose customers are an unbiased sample
  however the run was trimmed. See ``Log.unbiased_span``.
- A log of days is *drained* if every day went on until all its customers had left.
- A *journey* is the sequence of one customer's visits in a network.

The whole check, and the log that it works on:

    judging                 runs the three parts and combines their verdicts
    diagnosis               the one cause of a failure
    parsed_log              the log as the checks see it
    station_log             one station's part of it
    journeys                a network's journeys, and when each station's log is complete
    omissions               detects logs that leave out their lost customers
    lost_journeys           a network's log with no rows at all for those lost on the way
    repeated_runs           refuses runs that share their random numbers
    type_orders             refuses to fail a log on a guessed numbering of its types

The replay:

    log_replay              the verdict for all stations and routes
    station_verdict         the verdict for one station, in words
    day_rules               the same for a log of days
    station_replay          finds a station's first violation
    service_order           violations of the discipline
    route_replay            violations of a network's routes and blocking
    rules                   the rules of a station, and the kinds of violation
    history                 bounds on the numbers busy and present, from rounded times
    run_edges               bounds on the customers omitted at the start and the end of a run
    work                    each customer's work, where it is not departure minus start
    shifts                  bounds on the servers on duty at a rounded time
    staffing_bounds         bounds on the staffing that produced a log
    rule_search             searches for rules under which a log is right

The inputs:

    inputs                  collects the tests, divides alpha among them and judges them
    hypothesis_tests        tests of a mean, of proportions, of event counts and of dispersion
    distribution_tests      goodness of fit for independent durations, censored or not
    distribution_functions  a distribution's support, quantiles and cumulative hazard
    process_tests           batch-means tests for correlated durations
    arrivals                tests of stationary arrivals
    period_arrivals         tests of Poisson arrivals with a rate for each period
    final_arrivals          too many arrivals at the end of a run
    late_arrivals           detects days whose arrivals end too early
    services                tests of service times
    customer_choices        tests of patience, baulking and random order of service
    routing_tests           tests of routing probabilities
    dependence_tests        tests that a draw could not have been predicted
    shared_streams          the test that two inputs do not take the same random numbers
    standalone_inputs       the inputs of one station or stream, for their time scales

The results:

    observed_window         how the log was started and cut, as a stated run
    repetitions             compares its results with repetitions of that run
    outputs                 compares the log's estimates with their references
    log_estimates           the record of those estimates, and which metrics a log can measure
    batch_means             estimates for a steady state
    day_estimates           estimates for days
"""
