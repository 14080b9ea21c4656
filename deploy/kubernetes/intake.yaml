# One pod reads the broker, and the other stands by. A pod that restarts under its name takes over at once.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: streamrm-intake
spec:
  replicas: 2
  serviceName: streamrm-pods
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: streamrm, app.kubernetes.io/component: intake }
  template:
    metadata:
      labels: { app.kubernetes.io/name: streamrm, app.kubernetes.io/component: intake }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: streamrm }
      containers:
        - name: streamrm
          image: streamrm
          args: [run, --config=/etc/streamrm/streamrm.toml, --role=intake, --name=$(POD)]
          env:
            - name: POD
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
          envFrom:
            - secretRef: { name: streamrm }
          ports:
            - { name: http, containerPort: 8470 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/streamrm, readOnly: true }
            - { name: state, mountPath: /var/lib/streamrm }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: streamrm } }
        - { name: tmp, emptyDir: {} }
        - { name: state, emptyDir: {} }
