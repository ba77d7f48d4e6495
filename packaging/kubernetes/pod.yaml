# An application and a bookkeeper that share a cache. docs/containers.md explains the choices.
apiVersion: v1
kind: Pod
metadata:
  name: libkv-example
spec:
  securityContext:
    runAsNonRoot: true
    # Every container is in this group, which the bookkeeper admits.
    fsGroup: 10001
    seccompProfile: {type: RuntimeDefault}
  volumes:
    - name: cache
      # A little more than the heap.
      emptyDir: {medium: Memory, sizeLimit: 272Mi}

  initContainers:
    - name: bookkeeper
      image: libkv:local
      # This makes it a sidecar: it starts before the application, and is stopped after it.
      restartPolicy: Always
      args: ["--memory-limit", "256", "--allow-group", "10001"]
      volumeMounts:
        - {name: cache, mountPath: /cache}
      resources:
        # The heap is charged to this container.
        requests: {cpu: 100m, memory: 320Mi}
        limits: {memory: 320Mi}
      # This command needs an answer from the bookkeeper.
      startupProbe:
        exec:
          command: ["kvctl", "config", "get", "memory-limit"]
        periodSeconds: 1
        timeoutSeconds: 10
        failureThreshold: 60
      livenessProbe:
        exec:
          command: ["kvctl", "config", "get", "memory-limit"]
        periodSeconds: 10
        timeoutSeconds: 10
        failureThreshold: 3
      securityContext:
        runAsUser: 10001
        runAsGroup: 10001
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}

  containers:
    # Put your own image, command and probe here. This one counts seconds in the cache.
    - name: app
      image: libkv:local
      command:
        - sh
        - -c
        - |
          trap 'exit 0' TERM
          while true; do
            kvctl incr --initial 1 seconds || echo "the cache is not there, trying again"
            sleep 1
          done
      env:
        - {name: KV_DIR, value: /cache/libkv}
      volumeMounts:
        # The heap arrives over the control socket, and can be written all the same.
        - {name: cache, mountPath: /cache, readOnly: true}
      resources:
        # The heap is not charged to this container.
        requests: {cpu: 100m, memory: 64Mi}
        limits: {memory: 64Mi}
      readinessProbe:
        exec:
          command: ["kvctl", "get", "seconds"]
        periodSeconds: 10
        timeoutSeconds: 10
      securityContext:
        runAsUser: 10002
        runAsGroup: 10002
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
