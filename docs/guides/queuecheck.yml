name: queuecheck
on: [push, pull_request]

# A pull request from a fork gets a read-only token and none of the repository's variables, so this needs neither.
permissions:
  contents: read

env:
  QUEUECHECK_SOURCE: https://example.org/queuecheck.git  # replace with queuecheck's git URL

jobs:
  validate:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - name: Install
        run: pip install "git+$QUEUECHECK_SOURCE"
      - name: Validate
        # To gate on an earlier build too, add: --baseline baseline/results.json --fail-on moved,vanished
        run: queuecheck validate scenarios
      - name: Post the summary
        if: ${{ !cancelled() && hashFiles('queuecheck-report/summary.md') != '' }}
        run: cat queuecheck-report/summary.md >> "$GITHUB_STEP_SUMMARY"
      - name: Post the checks
        if: ${{ !cancelled() }}
        uses: mikepenz/action-junit-report@v6
        with:
          report_paths: queuecheck-report/junit.xml
          annotate_only: true  # a check run of its own would need leave to write
      - name: Keep the report
        if: ${{ !cancelled() }}
        uses: actions/upload-artifact@v7
        with:
          name: queuecheck-report
          path: queuecheck-report
