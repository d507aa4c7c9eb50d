# Push the image to your registry and name it below. Then create the secret, and apply:
#   kubectl create secret generic juicerx --from-literal=JUICERX_API_KEY=... --from-literal=JUICERX_STORE=postgresql://...
apiVersion: apps/v1
kind: Deployment
metadata:
  name: juicerx
spec:
  replicas: 2
  selector:
    matchLabels: {app: juicerx}
  template:
    metadata:
      labels: {app: juicerx}
    spec:
      enableServiceLinks: false  # they would set JUICERX_PORT to a URL
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: receiver
          image: juicerx:0.1.0
          ports: [{name: http, containerPort: 8000}]
          env:
            - name: JUICERX_API_KEY
              valueFrom: {secretKeyRef: {name: juicerx, key: JUICERX_API_KEY}}
            - name: JUICERX_STORE
              valueFrom: {secretKeyRef: {name: juicerx, key: JUICERX_STORE}}
          resources:
            requests: {cpu: "1", memory: 1Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /data, subPath: data}
            - {name: scratch, mountPath: /tmp, subPath: tmp}
          startupProbe:
            httpGet: {path: /health/ready, port: http}
            periodSeconds: 5
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /health/ready, port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /health/live, port: http}
            timeoutSeconds: 10
      volumes:
        - {name: scratch, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: juicerx
spec:
  selector: {app: juicerx}
  ports: [{port: 8000, targetPort: http}]
