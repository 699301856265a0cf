"""A web server, an S3 service and NASA's hosts on the loopback address, which can be made to misbehave."""

import hashlib
import html
import json
import threading
from base64 import b64encode
from contextlib import ExitStack, contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, quote, unquote, urlsplit

import numpy as np


class Server(ThreadingHTTPServer):
    """`trouble` sees each request first, and may return (status, headers, body) or "drop" or "cut"."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files, self.sent = {}, []
        self.trouble = lambda request: None

    def handle_error(self, *_):
        """Clients hang up on what they already have."""

    def answer(self, request):
        path = unquote(urlsplit(request.path).path)[1:]
        if path in self.files:
            tag = f'"{hashlib.sha256(self.files[path]).hexdigest()}"'
            if request.headers["If-None-Match"] == tag:
                return 304, {}, b""
            self.sent.append(path)
            return 200, {"ETag": tag}, self.files[path]
        if any(name.startswith(f"{path}/") for name in self.files):
            return 301, {"Location": f"/{path}/"}, b""
        below = [name.removeprefix(path).partition("/") for name in self.files if name.startswith(path)]
        return (200, {}, index(*{"".join(parts[:2]) for parts in below})) if below else (404, {}, b"")


class S3(Server):
    """moto, with listings of two keys to a page."""

    def __init__(self):
        from moto.moto_server.werkzeug_app import create_backend_app

        super().__init__()
        self.moto = create_backend_app("s3").test_client()

    def answer(self, request):
        path = request.path + "&max-keys=2" * ("list-type" in request.path)
        reply = self.moto.open(path, self.url, method=request.command, headers=dict(request.headers))
        if request.command == "GET" and "list-type" not in path:
            self.sent.append(unquote(path))
        headers = {name: value for name, value in reply.headers if name not in ("Date", "Server")}
        return reply.status_code, headers, reply.data


class Earthdata:
    """NASA's four hosts, for one collection: the catalogue, the archive, the login and the signed store."""

    name, password, token = "DEMO_L2", "pa55:w0rd", "t0k3n.t0k3n"

    def __init__(self):
        self.hosts = self.catalogue, self.archive, self.login, self.store = [Server() for _ in range(4)]
        self.archive.url = self.archive.url.replace("127.0.0.1", "localhost")  # or it would share cookies
        self.granules, self.searches, self.logins, self.page_size = {}, [], 0, 2000
        self.authorizations = {host: set() for host in self.hosts}
        answers = self._search, self._redirect, self._authorize, self._send
        for host, answer in zip(self.hosts, answers, strict=True):
            host.answer = partial(self._noting, host, answer)

    def publish(self, name, content, start, end=None, lon=-40, algorithm="MD5"):
        """A new granule, or a revision. Gives its address."""
        address = f"{self.archive.url}/protected/{self.name}/{name}"
        file = {"Name": name, "SizeInBytes": len(content)}
        if algorithm:
            value = hashlib.new(algorithm.replace("-", ""), content).hexdigest()
            file["Checksum"] = {"Value": value.upper(), "Algorithm": algorithm}
        times = [f"{np.datetime64(time, 'ms')}Z" for time in (start, end or start)]
        revision = self.granules.get(name, {"meta": {}})["meta"].get("revision-id", 0) + 1
        self.granules[name] = {
            "meta": {"concept-id": f"G{name}-DEMO", "revision-id": revision},
            "umm": {
                "TemporalExtent": {
                    "RangeDateTime": {"BeginningDateTime": times[0], "EndingDateTime": times[1]}
                },
                "DataGranule": {"ArchiveAndDistributionInformation": [{"Name": f"{name}.md5"}, file]},
                "RelatedUrls": [
                    {"Type": "GET DATA", "Subtype": "OPENDAP DATA", "URL": f"{self.archive.url}/dap/x"},
                    {"Type": "GET DATA VIA DIRECT ACCESS", "URL": f"s3://protected/{name}"},
                    {"Type": "GET DATA", "URL": f"{address}.md5"},
                    {"Type": "GET DATA", "URL": address},
                ],
            },
            "lon": lon,
        }
        self.store.files[name] = content
        return address

    def _noting(self, host, answer, request):
        self.authorizations[host] |= {request.headers["Authorization"]} - {None}
        url = urlsplit(request.path)
        return answer(request, url.path, dict(parse_qsl(url.query)))

    def _search(self, request, path, query):
        if path == "/search/collections.umm_json":
            found = [{}] * (query["short_name"] == self.name)
        else:
            self.searches.append(query)
            found = [each for each in self.granules.values() if self._matches(each, query)]
        start = int(request.headers["CMR-Search-After"] or 0)
        page = found[start : start + min(int(query.get("page_size", 10)), self.page_size)]
        headers = {"CMR-Hits": len(found), "CMR-Search-After": start + len(page) if page else None}
        return 200, headers, json.dumps({"hits": len(found), "items": page}).encode()

    def _matches(self, granule, query):
        start, end = (time[:19] for time in granule["umm"]["TemporalExtent"]["RangeDateTime"].values())
        first, last = (time[:19] for time in query.get("temporal", ",").split(","))
        west, _, east, _ = map(float, query.get("bounding_box", "-180,-90,180,90").split(","))
        lon = granule["lon"]
        is_inside = west <= lon <= east if west < east else lon >= west or lon <= east
        return query["short_name"] == self.name and end >= first and start <= (last or "9") and is_inside

    def _redirect(self, request, path, query):
        if path == "/login":
            return 301, {"Location": query["state"], "Set-Cookie": "asf-urs=1; Path=/"}, b""
        if request.headers["Cookie"] or request.headers["Authorization"] == f"Bearer {self.token}":
            return 303, {"Location": f"{self.store.url}{path}?Signature=a%2fb%7E"}, b""
        return 302, {"Location": f"{self.login.url}/oauth/authorize?state={quote(path, '')}"}, b""

    def _authorize(self, request, path, query):
        self.logins += 1
        if request.headers["Authorization"] != f"Basic {b64encode(f'me:{self.password}'.encode()).decode()}":
            return 401, {"WWW-Authenticate": "Basic"}, b"Access denied."
        return 302, {"Location": f"{self.archive.url}/login?code=1&state={quote(query['state'], '')}"}, b""

    def _send(self, request, path, query):
        if not request.path.lower().endswith("?signature=a%2fb%7e"):
            return 403, {}, b""
        self.store.sent.append(name := unquote(path.rpartition("/")[2]))
        return 200, {}, self.store.files[name]


@contextmanager
def earthdata(monkeypatch):
    nasa = Earthdata()
    monkeypatch.setenv("L3PROC_CMR_URL", nasa.catalogue.url)
    with ExitStack() as stack:
        for host in nasa.hosts:
            stack.enter_context(running(host))
        yield nasa


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        trouble = self.server.trouble(self)
        if trouble == "drop":
            return
        status, headers, body = trouble if isinstance(trouble, tuple) else self.server.answer(self)
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            if value is not None:
                self.send_header(name, value)
        self.send_header("Connection", "close")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if trouble == "cut" else body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


def index(*names, more=""):
    links = "".join(f'<a href="{quote(name)}">{html.escape(name)}</a>' for name in names)
    return f'<html><h1>Index of</h1><a href="../">up</a><a href="?C=N">sort</a>{links}{more}</html>'.encode()


@contextmanager
def running(server, poll_s=0.01):
    threading.Thread(target=server.serve_forever, args=(poll_s,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
