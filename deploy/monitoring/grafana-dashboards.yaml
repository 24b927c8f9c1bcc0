apiVersion: 1
providers:
  - name: Headshard
    type: file
    options:
      path: /etc/headshard/dashboards
