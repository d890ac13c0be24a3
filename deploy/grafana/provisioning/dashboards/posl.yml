apiVersion: 1
providers:
  - name: posl
    type: file
    options:
      path: /etc/grafana/dashboards
