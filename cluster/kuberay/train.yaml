# Trains adqn-rank with eight env runners, and leaves the run on the volume amco-runs.
# It needs the KubeRay operator, and the image from cluster/Dockerfile.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: amco-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: amco-train
spec:
  entrypoint: amco train mixed --address auto --set env_runners=8 --out /runs/adqn-rank
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: 2.61.0
    headGroupSpec:
      rayStartParams: {}
      template:
        spec:
          securityContext: {fsGroup: 1000}
          containers:
            - name: ray-head
              image: amco-ray
              resources:
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts: [{name: runs, mountPath: /runs}]
          volumes: [{name: runs, persistentVolumeClaim: {claimName: amco-runs}}]
    workerGroupSpecs:
      - groupName: runners
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: amco-ray
                resources:
                  limits: {cpu: "4", memory: 6Gi}
