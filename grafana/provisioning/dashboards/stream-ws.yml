apiVersion: 1
providers:
  - name: stream-ws
    type: file
    options:
      path: /etc/grafana/dashboards
