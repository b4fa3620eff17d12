holdback:
  listen: 127.0.0.1:22122
  redis: true
  # These three and the servers' names decide which server owns a key. Changing any is resharding.
  hash: murmur
  hash_tag: "{}"
  distribution: ketama
  # Never true: a stand-in would serve stale values, and the owner would later overwrite its writes.
  auto_eject_hosts: false
  # With more, one client's requests could overtake each other.
  server_connections: 1
  # In milliseconds. Above the module's timeout=, so that the server's own answer arrives first.
  timeout: 35000
  servers:
    - 127.0.0.1:6379:1 shard-a
    - 127.0.0.1:6380:1 shard-b
