global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: amco
    # Any station lists them all. Prometheus keeps the last list while that station is away.
    http_sd_configs:
      - url: http://head:8000/v1/targets
        refresh_interval: 10s
        authorization:
          type: Bearer   # the default, but Prometheus 2.42 does not apply it here
          credentials_file: /etc/amco/api-key
