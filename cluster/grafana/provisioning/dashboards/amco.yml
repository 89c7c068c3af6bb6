apiVersion: 1
providers:
  - name: amco
    type: file
    options: {path: /etc/grafana/dashboards}
