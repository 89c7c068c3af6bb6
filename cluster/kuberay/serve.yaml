# A station and a worker in every worker pod. It needs the KubeRay operator (1.5.1 or later), the
# image from cluster/Dockerfile, and this secret:
#   kubectl create secret generic amco-keys --from-literal=AMCO_API_KEY=$(openssl rand -hex 16) \
#     --from-literal=REDIS_PASSWORD=$(openssl rand -hex 16)
# Jobs last as long as their pod. To keep them longer, give `state` a persistent volume.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: amco
spec:
  rayVersion: 2.61.0
  # KubeRay makes the token, and gives it to every container that it adds.
  authOptions: {mode: token}
  # Ray's remedy for the head's death: its state lives in Redis, and a new head takes over.
  gcsFaultToleranceOptions:
    redisAddress: amco-redis:6379
    redisPassword:
      valueFrom: {secretKeyRef: {name: amco-keys, key: REDIS_PASSWORD}}
  headGroupSpec:
    rayStartParams: {num-cpus: "0"}   # a node with no CPUs gets no worker
    template:
      spec:
        containers:
          - name: ray-head
            image: amco-ray:0.3.0
            imagePullPolicy: IfNotPresent
            env:
              - name: AMCO_API_KEY
                valueFrom: {secretKeyRef: {name: amco-keys, key: AMCO_API_KEY}}
            resources:
              limits: {cpu: "2", memory: 4Gi}
            # Deploys the service, or finds it running. It tries again because the control store
            # answers before this pod's raylet does.
            lifecycle:
              postStart:
                exec:
                  command:
                    - bash
                    - -c
                    - >-
                      (until amco serve --address auto --host 0.0.0.0
                      --model stable-diffusion-v1-5/stable-diffusion-v1-5;
                      do sleep 5; done) > /tmp/amco-serve.log 2>&1 &
  workerGroupSpecs:
    - groupName: gpu
      replicas: 3
      minReplicas: 1
      maxReplicas: 20
      rayStartParams: {}
      template:
        metadata:
          labels: {app: amco-station}
        spec:
          containers:
            - name: ray-worker
              image: amco-ray:0.3.0
              imagePullPolicy: IfNotPresent
              env: [{name: AMCO_STATE_DIR, value: /state}]
              volumeMounts: [{name: state, mountPath: /state}]
              ports: [{name: http, containerPort: 8000}]
              readinessProbe:
                httpGet: {path: /readyz, port: 8000}
                periodSeconds: 2
              resources:
                limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
          volumes: [{name: state, emptyDir: {}}]
---
apiVersion: v1
kind: Service
metadata:
  name: amco-api
spec:
  selector: {app: amco-station}
  ports: [{name: http, port: 8000}]
---
apiVersion: v1
kind: Service
metadata:
  name: amco-redis
spec:
  selector: {app: amco-redis}
  ports: [{name: redis, port: 6379}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: amco-redis
spec:
  serviceName: amco-redis
  selector:
    matchLabels: {app: amco-redis}
  template:
    metadata:
      labels: {app: amco-redis}
    spec:
      containers:
        - name: redis
          image: redis:7.4
          args: [--appendonly, "yes", --requirepass, $(REDIS_PASSWORD)]
          env:
            - name: REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: amco-keys, key: REDIS_PASSWORD}}
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
