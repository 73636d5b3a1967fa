"""Present results: the five report files, the terminal's output, and the figures.

Nothing here decides a verdict. A run's report is made from its ``Report`` alone, so it can be made
again from results.json. docs/reference/results.md describes the files.

The output folder:

    folder               writes the five files; start here
    journal              the finished scenarios of an interrupted run
    lock                 one run at a time in a folder
    overwriting          which existing files may be replaced
    atomic               writes files completely or not at all
    figure_files         the page's figures as separate files

What the formats say:

    wording              formatted numbers, errors, and the sentences that explain a verdict
    findings             a report's problems, refuted claims, loose passes and baseline changes
    comparisons          a check's claimed, exact and simulated values side by side
    overview             each scenario's counts of verdicts, and its worst error
    metric_descriptions  a metric's name in words
    command_lines        commands that can be pasted into a shell
    text                 makes users' text safe to show

The formats:

    page, markup         report.html, from the files in templates/
    formats              summary.md and checks.csv
    junit                junit.xml
    terminal             standard output and error

The figures, which matplotlib draws:

    figures, colours     their style and layout
    drawing_lock         lets one thread draw at a time
    gallery              chooses a report's figures, and renders them
    charts               distributions, sweeps and autocorrelations
    day_figures          a day, period by period
    network_figure       a network's stations and routes
    station_figure       the diagram of a station
    timeline             the customers around a log's first violation of the rules
    metric_plots         the file that ``solve --plot`` and ``simulate --plot`` write

The output of a fit:

    fit_scenario         the commented scenario file
    fit_page             its report
    fit_figures          the figures of that report
"""
