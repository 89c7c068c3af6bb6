rule_files: [../../cluster/prometheus/alerts.yml]
evaluation_interval: 10s
tests:
  - name: a worker is down only when no station can use it
    interval: 10s
    input_series:
      - {series: 'amco_worker_up{station="a", worker="a"}', values: 1x20}
      - {series: 'amco_worker_up{station="a", worker="c"}', values: 0x20}
      - {series: 'amco_worker_up{station="b", worker="c"}', values: 1x5 0x15}
      - {series: 'up{job="amco", station="c"}', values: 1x5 0x15}
    alert_rule_test:
      - {eval_time: 50s, alertname: AmcoNodeDown, exp_alerts: []}
      - eval_time: 80s
        alertname: AmcoNodeDown
        exp_alerts:
          - exp_labels: {severity: warning, worker: c}
            exp_annotations: {summary: No station can use the worker on c.}
      - eval_time: 3m
        alertname: AmcoStationDown
        exp_alerts:
          - exp_labels: {severity: warning, job: amco, station: c}
            exp_annotations: {summary: The station on c does not answer.}
      - {eval_time: 3m, alertname: AmcoServiceDown, exp_alerts: []}

  - name: silence means that the service is down
    alert_rule_test:
      - eval_time: 1m
        alertname: AmcoServiceDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No station has a working worker.}

  - name: refusals and failures are told apart
    interval: 1m
    input_series:
      - {series: 'amco_requests_total{outcome="ok"}', values: 0+100x40}
      - {series: 'amco_requests_total{outcome="refused"}', values: 0+20x15 300x25}
      - {series: 'amco_requests_total{outcome="expired"}', values: 0x20 0+5x20}
    alert_rule_test:
      - {eval_time: 15m, alertname: AmcoRequestsFailing, exp_alerts: []}
      - eval_time: 15m
        alertname: AmcoOverloaded
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Over 5% of requests are refused for lack of capacity.}
      - {eval_time: 35m, alertname: AmcoOverloaded, exp_alerts: []}
      - eval_time: 35m
        alertname: AmcoRequestsFailing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: Over 1% of requests miss their deadline or fail.}

  - name: the head is missing only when no station hears it, and a store fills by station
    interval: 1m
    input_series:
      - {series: 'amco_head_up{station="b"}', values: 0x20}
      - {series: 'amco_head_up{station="c"}', values: 1x5 0x15}
      - {series: 'amco_job_store_ratio{station="b"}', values: 0.5x20}
      - {series: 'amco_job_store_ratio{station="c"}', values: 0.5x5 0.9x15}
    alert_rule_test:
      - {eval_time: 5m, alertname: AmcoHeadMissing, exp_alerts: []}
      - eval_time: 8m
        alertname: AmcoHeadMissing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No station hears from the head, so nothing that fails is restarted."}
      - eval_time: 15m
        alertname: AmcoJobStoreFilling
        exp_alerts:
          - exp_labels: {severity: warning, station: c}
            exp_annotations: {summary: The job store on c is over 80% full.}
