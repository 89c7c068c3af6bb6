"""A small proxy in front of a station, which can speak TLS and change what /v1/cluster says."""

import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.commands import plain_http


class Proxy(ThreadingHTTPServer):
    def __init__(self, station_url, cert_file=None, key_file=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.station_url = station_url
        self.url = f"{'https' if cert_file else 'http'}://127.0.0.1:{self.server_port}"
        self.edit_cluster = lambda cluster: None
        self.posts = []  # their bodies
        self.refusals_left = 0  # so many POSTs are answered with 503
        self.tls = None
        if cert_file:
            self.use_certificate(cert_file, key_file)

    def use_certificate(self, cert_file, key_file):
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.tls.load_cert_chain(cert_file, key_file)

    def get_request(self):
        connection, address = super().get_request()
        if self.tls:
            connection = self.tls.wrap_socket(connection, server_side=True)
        return connection, address

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def forward(self):
        proxy = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.command == "POST":
            if proxy.refusals_left:
                proxy.refusals_left -= 1
                self.send_error(503)
                return
            proxy.posts.append(body)
        headers = {"Content-Type": self.headers.get("Content-Type", "application/json")}
        url = proxy.station_url + self.path
        reply = plain_http(self.command, url, content=body, headers=headers, timeout=60)
        content = reply.content
        if self.path == "/v1/cluster":
            cluster = reply.json()
            proxy.edit_cluster(cluster)
            content = json.dumps(cluster).encode()
        self.send_response(reply.status_code)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = forward

    def log_message(self, *arguments):
        pass
