global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # Compose gives a service's name an address for each of its containers.
  - job_name: posl
    dns_sd_configs:
      - names: [worker, trainer, deliver]
        type: A
        port: 9464
        refresh_interval: 15s
