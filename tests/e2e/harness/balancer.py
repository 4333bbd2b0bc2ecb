"""One address on loopback that hands each connection to the next of several."""

import contextlib
import itertools
import socket
import threading
import urllib.parse


class Balancer:
    """For a `with` block. It passes bytes on as they are, so TLS goes through it."""

    def __init__(self, urls):
        targets = [urllib.parse.urlsplit(url) for url in urls]
        self._targets = itertools.cycle((each.hostname, each.port) for each in targets)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.url = f"{targets[0].scheme}://127.0.0.1:{self._listener.getsockname()[1]}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        for each in self._sockets:
            with contextlib.suppress(OSError), each:
                each.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self._forward(self._listener.accept()[0])

    def _forward(self, client):
        try:
            server = socket.create_connection(next(self._targets))
        except OSError:
            client.close()
            return
        self._sockets += [client, server]
        for source, sink in (client, server), (server, client):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._copy, args=(source, sink), daemon=True).start()

    @staticmethod
    def _copy(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 18):
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
