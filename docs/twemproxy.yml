cache:
  listen: 127.0.0.1:22121
  hash: md5
  distribution: ketama
  # A node that comes back has its items, so its keys must not move meanwhile.
  auto_eject_hosts: false
  timeout: 5000
  servers:
    - 127.0.0.1:11211:1 first
    - 127.0.0.1:11212:1 second
    - 127.0.0.1:11213:1 third
