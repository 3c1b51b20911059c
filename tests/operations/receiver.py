"""A web server on loopback that keeps what is posted to it."""

import json
import threading
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

TOKEN = "s3cr3t-t0ken"


@dataclass
class Post:
    path: str
    headers: dict
    body: dict
    status: int


@dataclass
class Receiver:
    """Answers with each of ``statuses`` once, and then with 200. ``on_post`` is told first."""

    port: int = 0
    statuses: list = field(default_factory=list)
    posts: list = field(default_factory=list)
    fetched: int = 0
    on_post: Callable = lambda body: None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/hooks/{TOKEN}"

    @property
    def apprise_url(self):
        return self.url.replace("http", "json", 1)

    @property
    def accepted(self):
        return [post.body for post in self.posts if post.status == 200]


@contextmanager
def receiving():
    receiver = Receiver()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            receiver.on_post(body)
            status = receiver.statuses.pop(0) if receiver.statuses else 200
            receiver.posts.append(Post(self.path, dict(self.headers), body, status))
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def do_GET(self):
            receiver.fetched += 1
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        receiver.port = server.server_port
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield receiver
        finally:
            server.shutdown()
