apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: posl-worker
spec:
  serviceName: posl-worker
  replicas: 2
  podManagementPolicy: Parallel
  # A volume is only a cache, but it holds patients' readings.
  persistentVolumeClaimRetentionPolicy: {whenScaled: Delete, whenDeleted: Delete}
  selector:
    matchLabels: {app.kubernetes.io/name: posl, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: posl, app.kubernetes.io/component: worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: kernels  # The volume hides those that the image has compiled.
          image: posl:0.1.0
          command: [cp, -r, /data/kernels, /volume/]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /volume}
      containers:
        - name: worker
          image: posl:0.1.0
          args:
            - worker
            - --roles=learner,ensembler
            - --model=starter
            - --config=/etc/posl/settings.toml
            - --data=/data/state
            - --metrics-host=0.0.0.0
            - --metrics-port=9464
            - --log-format=json
          envFrom:
            - configMapRef: {name: posl-environment}
            - secretRef: {name: posl-kafka, optional: true}
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 24
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 15
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 5Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
            - {name: settings, mountPath: /etc/posl, readOnly: true}
      volumes:
        - {name: scratch, emptyDir: {}}
        - {name: settings, configMap: {name: posl-settings}}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: posl-worker
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: posl, app.kubernetes.io/component: worker}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: posl-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: posl, app.kubernetes.io/component: worker}
