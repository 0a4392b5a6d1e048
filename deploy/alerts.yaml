# Alert rules for Prometheus, for a job named unanim. docs/runbook.md says what to do about each.

groups:
  - name: unanim
    rules:
      - alert: UnanimDown
        expr: up{job="unanim"} == 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      - alert: UnanimResourceDown
        expr: unanim_resource_up == 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The coordinator cannot reach {{ $labels.resource }}"}
      - alert: UnanimEtcdDown
        expr: unanim_decision_log_up == 0
        for: 30s
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} cannot write its decisions, and refuses transactions"}
      - alert: UnanimInDoubt
        expr: unanim_in_doubt_transactions > 0 and unanim_oldest_in_doubt_age_seconds > 120
        labels: {severity: page}
        annotations: {summary: "{{ $value }} transactions are in doubt, and their rows are locked"}
      # This one fires also while the coordinator is down.
      - alert: UnanimBranchWaiting
        expr: unanim_node_oldest_prepared_age_seconds > 120
        labels: {severity: page}
        annotations: {summary: "A branch on {{ $labels.instance }} is waiting for its decision"}
      - alert: UnanimMixed
        expr: unanim_mixed_transactions > 0
        labels: {severity: page}
        annotations: {summary: "{{ $value }} transactions have committed in part"}
      - alert: UnanimRestored
        expr: unanim_resource_restored == 1 or unanim_decision_log_restored == 1
        labels: {severity: page}
        annotations: {summary: "A resource or the decision log was replaced, or has gone back to an older state"}
      - alert: UnanimArchiveFailing
        expr: unanim_archive_failing == 1 or unanim_node_archive_failing == 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} cannot archive its log, which grows meanwhile"}
      - alert: UnanimRefusing
        expr: rate(unanim_refused_total[5m]) > 0
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "Transactions are refused, since too many are open"}
      - alert: UnanimSlowCommits
        expr: histogram_quantile(0.99, sum by (le, instance) (rate(unanim_commit_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "One commit in a hundred takes more than a second"}
