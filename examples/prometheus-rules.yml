# Alert rules for what `conformal-monitor status --prometheus` prints. See docs/guides/export.md.
groups:
  - name: conformal-monitor
    rules:
      # The status already allows for chance. Do not alert on one window's coverage.
      - alert: ModelInBreach
        expr: conformal_monitor_status{status="breach"} == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.model }} breaks a coverage promise or a budget."

      - alert: ModelDrifted
        expr: conformal_monitor_status{status="drift"} == 1
        labels: { severity: warning }
        annotations:
          summary: "The data of {{ $labels.model }} changed."

      - alert: ModelAwaitsAPerson
        expr: conformal_monitor_next_step{step=~"promote|reload|retrain|check_data"} == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The next step for {{ $labels.model }} is {{ $labels.step }}."

      # Make the limit longer than a window and the labels' delay together.
      - alert: ModelNotAudited
        expr: time() - conformal_monitor_last_labels_timestamp_seconds > 3 * 86400
        labels: { severity: warning }
        annotations:
          summary: "No labels from the last three days have been audited for {{ $labels.model }}."

      - alert: ModelUnreadable
        expr: conformal_monitor_up == 0 or absent(conformal_monitor_up)
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The monitor's results cannot be read."
