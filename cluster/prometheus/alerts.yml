groups:
  - name: amco
    rules:
      - alert: AmcoNodeDown
        # Every station reports on every worker, and one that can use it is enough.
        expr: max by (worker) (amco_worker_up) == 0
        for: 10s
        labels: {severity: warning}
        annotations:
          summary: No station can use the worker on {{ $labels.worker }}.

      - alert: AmcoStationDown
        expr: up{job="amco"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The station on {{ $labels.station }} does not answer.

      - alert: AmcoServiceDown
        expr: absent(amco_worker_up == 1)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No station has a working worker.

      - alert: AmcoRequestsFailing
        expr: |
          sum(rate(amco_requests_total{outcome=~"expired|failed|unavailable"}[5m]))
            / sum(rate(amco_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of requests miss their deadline or fail.

      - alert: AmcoOverloaded
        expr: |
          sum(rate(amco_requests_total{outcome="refused"}[5m]))
            / sum(rate(amco_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of requests are refused for lack of capacity.

      - alert: AmcoHeadMissing
        expr: max(amco_head_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No station hears from the head, so nothing that fails is restarted.

      - alert: AmcoJobStoreFilling
        expr: amco_job_store_ratio > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The job store on {{ $labels.station }} is over 80% full.
