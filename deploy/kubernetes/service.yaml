# The service, with workers of its own in its pod. It has HTTPS, at tiledinterp-service:8750 within the cluster.
#
#   kubectl create secret tls tiledinterp-tls --cert=cert.pem --key=key.pem
#   kubectl apply -f deploy/kubernetes/service.yaml
#   kubectl exec deploy/tiledinterp-service -- tiledinterp token ada --root /data
#
# To use standing-cluster.yaml in place of those workers, replace --workers and --memory with --scheduler
# tcp://tiledinterp-scheduler:8786. Its workers must then mount this claim at /data too, which needs ReadWriteMany.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tiledinterp-surveys
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 200Gi}}
---
apiVersion: v1
kind: Service
metadata:
  name: tiledinterp-service
spec:
  type: ClusterIP
  selector: {app: tiledinterp, role: service}
  ports: [{port: 8750}]
---
# The policy of standing-cluster.yaml would keep the users out.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tiledinterp-service
spec:
  podSelector: {matchLabels: {app: tiledinterp, role: service}}
  policyTypes: [Ingress]
  ingress: [{ports: [{port: 8750}]}]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tiledinterp-service
spec:
  strategy: {type: Recreate} # a root takes only one service
  selector: {matchLabels: {app: tiledinterp, role: service}}
  template:
    metadata:
      labels: {app: tiledinterp, role: service}
    spec:
      automountServiceAccountToken: false
      shareProcessNamespace: true # so that the pod's first process reaps workers whose scheduler was killed
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: service
          image: tiledinterp
          imagePullPolicy: IfNotPresent
          command: [tiledinterp, serve, --root, /data, --host, 0.0.0.0]
          args: [--workers, "4", --memory, 3GiB, --tls-cert, /tls/tls.crt, --tls-key, /tls/tls.key]
          ports: [{containerPort: 8750}]
          readinessProbe: {httpGet: {path: /conformance, port: 8750, scheme: HTTPS}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          resources:
            limits: {cpu: "4", memory: 20Gi}
          volumeMounts: [{name: surveys, mountPath: /data}, {name: tls, mountPath: /tls, readOnly: true}]
      volumes:
        - {name: surveys, persistentVolumeClaim: {claimName: tiledinterp-surveys}}
        - {name: tls, secret: {secretName: tiledinterp-tls}}
