apiVersion: v1
kind: ConfigMap
metadata:
  name: posl-environment
data:
  POSL_BROKERS: kafka:9092
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: posl-settings
data:
  settings.toml: |
    [kafka]
    partitions = 12  # The most workers that can share the work. It cannot change later.
    replication_factor = 3
