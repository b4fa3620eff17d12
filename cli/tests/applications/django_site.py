"""Django's cache and sessions. The arguments are a loopback port and a phase."""

import sys
from unittest import TestCase

import django
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache
from pymemcache.exceptions import MemcacheServerError

port, phase = sys.argv[1:]
backend = "django.core.cache.backends.memcached.PyMemcacheCache"
settings.configure(
    SECRET_KEY="test", CACHES={"default": {"BACKEND": backend, "LOCATION": f"127.0.0.1:{port}"}}
)
django.setup()
check = TestCase()


def session(user):
    with open(user) as cookie:
        return SessionStore(cookie.read())


def count_requests():
    assert cache.add("limit:ann", 0, 60)
    assert [cache.incr("limit:ann") for _ in range(3)] == [1, 2, 3]


count_requests()
if phase == "before":
    for user in ["ann", "bob"]:
        new = SessionStore()
        new["user"] = user
        new.create()
        with open(user, "w") as cookie:
            cookie.write(new.session_key)
    assert cache.set_many({"a": [1], "b": "é"}, timeout=None) == []
    assert cache.get_or_set("c", 5) == 5 and cache.decr("c") == 4 and cache.touch("c", 600)
elif phase == "outage":
    cache.set("a", [2])
    assert cache.get("a") == [2]
    check.assertRaises(MemcacheServerError, cache.get, "b")
    # Django hides the error, and the user seems logged out.
    assert session("ann").get("user") is None
    check.assertRaisesRegex(MemcacheServerError, "is deleted", session("bob").flush)
else:
    assert cache.get_many(["a", "b", "c", "d"]) == {"a": [2], "b": "é", "c": 4}
    assert [session(user).get("user") for user in ["ann", "bob"]] == ["ann", None]
print("ok")
