# kubectl apply --kustomize deploy/kubernetes, once the image and settings.yaml are yours. See docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - settings.yaml
  - workers.yaml
  - trainer.yaml
images:
  - name: posl
    newName: posl  # Where you pushed it.
    newTag: 0.1.0
