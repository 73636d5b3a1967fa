name: queuecheck
on: [push, pull_request]

permissions:
  contents: read
  checks: write

jobs:
  validate:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install
        run: pip install "git+$SOURCE"
        env:
          SOURCE: ${{ vars.QUEUECHECK_SOURCE }}
      - name: Validate
        # To gate on an earlier build too, add: --baseline baseline/results.json --fail-on moved,vanished
        run: queuecheck validate scenarios
      - name: Post the summary
        if: ${{ !cancelled() }}
        run: cat queuecheck-report/summary.md >> "$GITHUB_STEP_SUMMARY"
      - name: Post the checks
        if: ${{ !cancelled() }}
        uses: mikepenz/action-junit-report@v5
        with:
          report_paths: queuecheck-report/junit.xml
      - name: Keep the report
        if: ${{ !cancelled() }}
        uses: actions/upload-artifact@v4
        with:
          name: queuecheck-report
          path: queuecheck-report
