"""Uses pylibmc, which wraps libmemcached, against the server on the given loopback port.

It speaks text and then binary. With a user and a password before the port, it logs in over binary.
"""

import sys

import pylibmc


def exercise(client: pylibmc.Client) -> None:
    assert client.set("k", b"\r\n\0")
    assert client.get("k") == b"\r\n\0"
    assert not client.add("k", "x")
    assert client.replace("k", "b")
    assert client.append("k", "c") and client.prepend("k", "a")
    value, version = client.gets("k")
    assert value == "abc"
    assert client.cas("k", 1, version)
    assert not client.cas("k", 2, version)
    assert client.incr("k", 10) == 11
    assert client.decr("k", 20) == 0
    assert client.touch("k", 1000) and not client.touch("missing", 1000)
    assert client.delete("k") and not client.delete("k")

    many = {f"key{index}": {"index": index} for index in range(500)}
    assert client.set_multi(many) == []
    assert client.get_multi([*many, "missing"]) == many

    assert client.set("k", "old")
    try:
        client.set("k", bytes(2 << 20))
    except pylibmc.TooBig:
        assert client.get("k") == "old"
    else:
        raise AssertionError("an oversized value was taken")

    [(_, stats)] = client.get_stats()
    assert int(stats["cmd_set"]) > len(many)
    assert client.flush_all()
    assert client.get("key1") is None


*login, port = sys.argv[1:]
servers, behaviors = [f"127.0.0.1:{port}"], {"cas": True, "tcp_nodelay": True}
if login:
    user, password = login
    exercise(pylibmc.Client(servers, behaviors, binary=True, username=user, password=password))
else:
    exercise(pylibmc.Client(servers, behaviors))
    exercise(pylibmc.Client(servers, behaviors, binary=True))
print("ok")
