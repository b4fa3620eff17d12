"""Kills the example lru_host under load, again and again. No value that it has shown may go back."""

import random
import socket
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

CLIENTS, KEYS, KILLS, CALLS = 6, 24, 5, 6000

# For each key, the highest number that was acknowledged or read, and the highest that was sent.
shown, sent = [0] * KEYS, [0] * KEYS
lock = threading.Lock()


def ask(stream, request):
    stream.write(request + "\n")
    stream.flush()
    reply = stream.readline()
    if not reply.endswith("\n"):
        raise ConnectionError
    return reply.split()


def read(stream, key):
    least = shown[key]
    reply = ask(stream, f"get {key}")
    number = 0 if reply == ["NOT_FOUND"] else int(reply[1])
    assert least <= number <= sent[key], (key, least, reply)
    return number


def client(index, seed, enough):
    choices = random.Random(seed * CLIENTS + index)
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect("host.sock")
            stream = connection.makefile("rw")
            for key in range(KEYS):
                read(stream, key)
            for call in range(sys.maxsize):
                key = choices.randrange(KEYS)
                if key % CLIENTS == index:
                    number = sent[key] = sent[key] + 1
                    assert ask(stream, f"set {key} {number}") == ["STORED"]
                else:
                    number = read(stream, key)
                with lock:
                    shown[key] = max(shown[key], number)
                if call == CALLS // CLIENTS:
                    enough.set()
    except ConnectionError:
        pass
    finally:
        enough.set()


def start():
    server = subprocess.Popen([sys.argv[1], "host.sock"], stdout=subprocess.PIPE)
    assert server.stdout.readline() == b"listening\n"
    return server


for seed in range(KILLS):
    server, enough = start(), threading.Event()
    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = [pool.submit(client, i, seed, enough) for i in range(CLIENTS)]
        enough.wait()
        was_running = server.poll() is None
        server.kill()
        server.wait()
        for ended in clients:
            ended.result()
        assert was_running

server = start()
server.terminate()
assert server.wait() == 0
rows = dict(sqlite3.connect("host.db").execute("SELECT k + 0, v + 0 FROM holdback_kv"))
assert all(0 < shown[key] <= rows[key] <= sent[key] for key in range(KEYS)), rows
