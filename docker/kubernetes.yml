# One instance streams and the other stands by. They share their state through a table.
# First: kubectl create secret generic cdc --from-literal=connection=postgres://USER:PASSWORD@HOST/DATABASE
apiVersion: v1
kind: ConfigMap
metadata:
  name: cdc
data:
  cdc.json: |
    {
      "source": { "connection": "${file:/run/secrets/cdc/connection}" },
      "state": { "connection": "${file:/run/secrets/cdc/connection}" },
      "spool": { "directory": "/data" },
      "http": { "listen": "0.0.0.0:8686" },
      "sinks": [{ "name": "events", "type": "kafka", "bootstrapServers": "kafka:9092" }]
    }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cdc
spec:
  replicas: 2
  selector:
    matchLabels: { app: cdc }
  template:
    metadata:
      labels: { app: cdc }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8686"
    spec:
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1654
        fsGroup: 1654
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: cdc }
      containers:
        - name: cdc
          # Build docker/Dockerfile, push it, and name it here.
          image: cdc:0.1.0
          ports:
            - { name: http, containerPort: 8686 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
          # A standby never passes /readyz, which would stall a rollout.
          readinessProbe:
            httpGet: { path: /healthz, port: http }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/cdc, readOnly: true }
            - { name: secret, mountPath: /run/secrets/cdc, readOnly: true }
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: cdc } }
        - { name: secret, secret: { secretName: cdc } }
        - { name: data, emptyDir: {} }
        - { name: tmp, emptyDir: {} }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cdc
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: cdc }
