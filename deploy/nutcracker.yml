holdback:
  listen: 127.0.0.1:22121
  # These two and the servers' names decide which server owns a key. Changing any is resharding.
  hash: murmur
  distribution: ketama
  # Never true: a stand-in would serve stale values, and the owner would later overwrite its writes.
  auto_eject_hosts: false
  # With more, one client's requests could overtake each other.
  server_connections: 1
  # In milliseconds. Above Holdback's --timeout, so that the server's own answer arrives first.
  timeout: 35000
  servers:
    - 127.0.0.1:11211:1 shard-a
    - 127.0.0.1:11212:1 shard-b
    - 127.0.0.1:11213:1 shard-c
