"""An HTTP proxy in front of a gateway, which makes it act as other S3 stores do."""

import http.client
import http.server
import threading
import urllib.parse


class TamperingProxy:
    """For a `with` block. `tamper(method, target, status, headers, body)` gives the status and the
    body to send, and may change `headers`, whose names are in lower case."""

    def __init__(self, endpoint):
        self.tamper = lambda method, target, status, headers, body: (status, body)
        proxy = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def relay(self):
                upstream = http.client.HTTPConnection(urllib.parse.urlsplit(endpoint).netloc)
                upstream.request(self.command, self.path, headers=dict(self.headers))
                reply = upstream.getresponse()
                headers = {name.lower(): value for name, value in reply.getheaders()}
                status, body = proxy.tamper(self.command, self.path, reply.status, headers,
                                            reply.read())
                upstream.close()
                if self.command != "HEAD":
                    headers["content-length"] = str(len(body))
                self.send_response_only(status)
                for name, value in {**headers, "connection": "close"}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

            do_GET = do_HEAD = relay

        class Server(http.server.ThreadingHTTPServer):
            request_queue_size = 64

            def handle_error(self, request, client_address):
                """A client may hang up."""

        self._server = Server(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
