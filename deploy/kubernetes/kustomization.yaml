# kubectl apply --kustomize deploy/kubernetes, once the image and the brokers are yours. See docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - workers.yaml
  - trainer.yaml
  - watch.yaml
  - deliver.yaml
images:
  - name: posl
    newName: posl  # Where you pushed it.
    newTag: 0.1.0
# Generated names make a change roll the pods, so that none meets new settings by way of a crash.
configMapGenerator:
  - name: posl-environment
    literals: ["POSL_BROKERS=kafka:9092"]
  - name: posl-settings
    files: [settings.toml]
