# Two Tokenwell replicas on one Redis. Build the image from the Dockerfile, push it, and name it below:
#
#   kubectl apply -f envoy/kubernetes.yaml
#   kubectl port-forward deployment/tokenwell 6070    # the status page
#
# Point Envoy at tokenwell:8081 with a STRICT_DNS cluster, as compose-envoy.yaml does. The SDK and
# grpcurl use the same port.
apiVersion: v1
kind: ConfigMap
metadata:
  name: tokenwell-limits
data:
  demo.yaml: |
    domain: demo
    descriptors:
      - key: user
        rate_limit: { unit: minute, requests_per_unit: 5 }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tokenwell
spec:
  replicas: 2
  selector:
    matchLabels: { app: tokenwell }
  template:
    metadata:
      labels: { app: tokenwell }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "6070"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: tokenwell
          image: tokenwell:0.1.0
          command: [tokenwell, serve]
          env:
            - { name: TOKENWELL_HOST, value: 0.0.0.0 }
            - { name: TOKENWELL_CONFIG, value: /etc/tokenwell/limits }
            - { name: TOKENWELL_STORE, value: "redis://tokenwell-redis:6379" }
            - { name: TOKENWELL_LOG_FORMAT, value: json }
            # Envoy looks the name up every five seconds, and a stopping pod must outlast that.
            - { name: TOKENWELL_DRAIN_MS, value: "10000" }
          ports:
            - { name: grpc, containerPort: 8081 }
            - { name: http, containerPort: 8080 }
            - { name: debug, containerPort: 6070 }
          readinessProbe:
            httpGet: { path: /healthcheck, port: http }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthcheck, port: http }
            initialDelaySeconds: 10
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 192Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            # No subPath: Kubernetes does not update a file that is mounted with one.
            - { name: limits, mountPath: /etc/tokenwell/limits, readOnly: true }
      volumes:
        - name: limits
          configMap: { name: tokenwell-limits }
---
apiVersion: v1
kind: Service
metadata:
  name: tokenwell
spec:
  # Headless, so that Envoy balances calls. Through a cluster IP it would balance only connections.
  clusterIP: None
  selector: { app: tokenwell }
  ports:
    - { name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tokenwell
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: tokenwell }
---
# Enough to try it. It has no password, and forgets the counters when it restarts.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tokenwell-redis
spec:
  selector:
    matchLabels: { app: tokenwell-redis }
  template:
    metadata:
      labels: { app: tokenwell-redis }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: redis
          image: redis:7
          args: [redis-server, --save, ""]
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: redis }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: tokenwell-redis
spec:
  selector: { app: tokenwell-redis }
  ports:
    - { name: redis, port: 6379, targetPort: redis }
