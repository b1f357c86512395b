global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: stream-ws
    static_configs:
      - targets: ["stream-ws:9464"]
