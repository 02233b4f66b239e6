# Three pods that share their tables. Build server.js into an image, name it below, and then:
#
#   kubectl create secret generic tablemesh --from-literal=secret="$(openssl rand -base64 32)"
#   kubectl apply -f manifest.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: web
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: tablemesh-discovery
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tablemesh-discovery
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: tablemesh-discovery
subjects:
  - kind: ServiceAccount
    name: web
---
# The Service that discovery lists. Under another name, set TABLEMESH_SERVICE.
apiVersion: v1
kind: Service
metadata:
  name: tablemesh
spec:
  clusterIP: None
  # For dns discovery, which otherwise would not see the pods that are waiting to join.
  publishNotReadyAddresses: true
  selector:
    app: web
  ports:
    - name: tablemesh
      port: 4370
---
# The Service for users, which leads only to pods that hold the rows.
apiVersion: v1
kind: Service
metadata:
  name: web
spec:
  selector:
    app: web
  ports:
    - name: http
      port: 80
      targetPort: http
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: web
spec:
  replicas: 3
  # The rows live in the pods, so an old pod goes only once a new one is ready, and so holds them.
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      app: web
  template:
    metadata:
      labels:
        app: web
    spec:
      serviceAccountName: web
      containers:
        - name: web
          image: registry.example.com/web:1
          command: [node, server.js]
          ports:
            - name: http
              containerPort: 3000
            - name: tablemesh
              containerPort: 4370
          env:
            - name: TABLEMESH_SECRET
              valueFrom:
                secretKeyRef:
                  name: tablemesh
                  key: secret
            - name: TABLEMESH_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          readinessProbe:
            httpGet:
              path: /ready
              port: http
            periodSeconds: 2
          # Requests still arrive for a moment after a pod is told to go, so SIGTERM waits.
          # Before Kubernetes 1.30, use `exec: { command: [sleep, "5"] }`.
          lifecycle:
            preStop:
              sleep:
                seconds: 5
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: web
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app: web
