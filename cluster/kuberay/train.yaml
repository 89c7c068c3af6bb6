# Trains adqn-rank with eight env runners, and leaves the run on the volume amco-runs.
# It needs the KubeRay operator (1.5.1 or later), and the image from cluster/Dockerfile.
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
  entrypoint: amco train mixed-models --address auto --set env_runners=8 --out /runs/adqn-rank
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: 2.61.0
    authOptions: {mode: token}   # the submitter gets the token too
    headGroupSpec:
      rayStartParams: {}
      template:
        spec:
          securityContext: {fsGroup: 1000}
          containers:
            - name: ray-head
              image: amco-ray:0.3.0
              imagePullPolicy: IfNotPresent
              # The job is submitted once the pods are ready, and needs this pod's raylet.
              readinessProbe: &raylet
                exec:
                  command:
                    - bash
                    - -c
                    - wget -T 2 -qO- http://localhost:52365/api/local_raylet_healthz | grep success
                periodSeconds: 5
                timeoutSeconds: 5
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
                image: amco-ray:0.3.0
                imagePullPolicy: IfNotPresent
                readinessProbe: *raylet
                resources:
                  limits: {cpu: "4", memory: 6Gi}
