# Takes over the feeds of an estimation pod that dies, and hands them back.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: streamrm-standby
spec:
  replicas: 1
  serviceName: streamrm-pods
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: streamrm, app.kubernetes.io/component: standby }
  template:
    metadata:
      labels: { app.kubernetes.io/name: streamrm, app.kubernetes.io/component: standby }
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
          args: [run, --config=/etc/streamrm/streamrm.toml, --role=estimation, --name=$(POD), --standby]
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
            requests: { cpu: 250m, memory: 768Mi }
            limits: { memory: 2Gi }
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
  # Keeps the compiled kernels, and a copy of the elements, whose downloads the pods share through Redis.
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
