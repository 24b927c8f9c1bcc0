scrape_configs:
  - job_name: headshard
    scrape_interval: 15s
    static_configs:
      - targets: ["coordinator:8000"]
