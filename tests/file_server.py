"""Serve the current folder on loopback with byte ranges, and print the port.

Under /private/, it redirects to a login. Under /cut/, a reply that reaches the second half of a file stops
halfway. It runs as a process of its own because GDAL holds the interpreter's lock while it waits for a reply.
"""

from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        path = Path(self.path.split("?")[0].rsplit("/", 1)[-1])
        if self.path.startswith("/private/"):
            self.send_response(302)
            self.send_header("Location", "/oauth/authorize")
            self.end_headers()
            return
        if not path.is_file():
            self.send_error(404)
            return
        size = path.stat().st_size
        first, last = self.headers.get("Range", "0-").removeprefix("bytes=").split("-")
        start, stop = int(first), min(int(last or size) + 1, size)
        self.send_response(206 if "Range" in self.headers else 200)
        if "Range" in self.headers:
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{size}")
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", str(stop - start))
        self.end_headers()
        if self.command == "GET":
            count = (stop - start) // (2 if self.path.startswith("/cut/") and stop > size // 2 else 1)
            with path.open("rb") as file, open("sent.log", "a") as log:
                print(count, file=log, flush=True)
                file.seek(start)
                self.wfile.write(file.read(count))

    def do_HEAD(self):
        self.do_GET()


if __name__ == "__main__":
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        print(server.server_port, flush=True)
        server.serve_forever()
