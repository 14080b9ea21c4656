# kubectl apply -k deploy/kubernetes, after the steps in docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [intake.yaml, estimation.yaml, standby.yaml, web.yaml, services.yaml]
images:
  - name: streamrm
    newName: registry.example.org/streamrm
    newTag: 0.2.0
# The map's name carries a hash of these files, so a change rolls the pods.
configMapGenerator:
  - name: streamrm
    files: [streamrm.toml, stations.csv]
