# An example for Prometheus. Put your own addresses in, and keep the job's name: the rules use it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: stripestore
    metrics_path: /_metrics
    static_configs:
      # Each gateway itself, not a load balancer; then metrics.listen of each node and repaird.
      - targets: ["127.0.0.1:9000"]
