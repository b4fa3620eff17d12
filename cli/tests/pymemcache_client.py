"""Uses each call of pymemcache against the server on the given loopback port."""

import sys
from collections.abc import Callable

from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError, MemcacheServerError


def raises(error: type[Exception], call: Callable[[], object]) -> bool:
    try:
        call()
    except error:
        return True
    return False


address = ("127.0.0.1", int(sys.argv[1]))
client = Client(address, timeout=60)

# Writes default to noreply here, and the next read must still see them.
client.set("k", b"\r\n\0")
assert client.get("k") == b"\r\n\0"
assert not client.add("k", "x", noreply=False)
assert client.replace("k", "b", noreply=False)
client.append("k", "c")
client.prepend("k", "a")
value, version = client.gets("k")
assert value == b"abc"
assert client.cas("k", "1", version) is True
assert client.cas("k", "2", version) is False
assert client.cas("missing", "2", version) is None
assert client.incr("k", 10) == 11
assert client.decr("k", 20) == 0
assert client.touch("k", -1, noreply=False)
assert client.get("k") is None

many = {f"key{index}": b"%d" % index for index in range(3000)}
assert client.set_many(many, noreply=False) == []
assert client.get_many([*many, "missing"]) == many
assert len(client.gets_many(many)) == len(many)
client.delete_many(many)
assert client.get_many(many) == {}

client.set("k", "text")
assert raises(MemcacheClientError, lambda: client.incr("k", 1))
assert raises(MemcacheServerError, lambda: client.set("k", bytes(2 << 20), noreply=False))
assert client.get("k") == b"text"

pickling = Client(address, serde=serde.pickle_serde, timeout=60)
pickling.set("object", {"a": [1, 2]})
assert pickling.get("object") == {"a": [1, 2]}

assert client.stats()[b"curr_connections"] >= 2
assert client.version() == b"1.6.18"
assert client.flush_all(noreply=False)
assert client.get("object") is None
client.quit()
print("ok")
