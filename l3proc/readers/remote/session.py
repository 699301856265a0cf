"""One HTTP session for all of a run's requests, and the rules for which host gets which secret.

NASA's archives send a client without their cookie to Earthdata Login, which takes the password and sends it
back for the cookie. With that, a file's address leads on to a signed URL on a third host.
"""

import logging
import netrc
import os
import re
import ssl
from base64 import b64encode
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from urllib.parse import quote, unquote, urljoin, urlsplit

import requests
from urllib3.exceptions import HTTPError

from l3proc.core import VERSION
from l3proc.core.paths import SIGNING, Url
from l3proc.core.text import one_line
from l3proc.readers.remote import SILENCE_S, Dropped, Refused, refusal

AS_TYPED = "%/:@!$&'()*+,;=?[]"  # the characters of a URL that are not quoted again
LOGIN_HOST = "urs.earthdata.nasa.gov"
NEEDS_LOGIN = "it needs a login, which belongs in ~/.netrc"
_LOOPBACK = ("localhost", "127.0.0.1", "::1")

log = logging.getLogger(__name__)


def catalogue_url() -> str:
    return os.environ.get("L3PROC_CMR_URL") or "https://cmr.earthdata.nasa.gov"


def is_earthdata_login(address: str) -> bool:
    """NASA's own; or, for a catalogue on this machine, a login page on this machine."""
    parts = urlsplit(address)
    if parts.hostname in _LOOPBACK:
        return urlsplit(catalogue_url()).hostname in _LOOPBACK and parts.path.startswith("/oauth/")
    return parts.scheme == "https" and f".{parts.hostname}".endswith(f".{LOGIN_HOST}")


def bearer_token(address: str) -> str:
    """The `Authorization` for a granule's own address. A token never crosses a network unencrypted."""
    token, parts = os.environ.get("EARTHDATA_TOKEN", "").strip(), urlsplit(address)
    if not re.fullmatch(r"[!-~]*", token):
        raise Refused("EARTHDATA_TOKEN has spaces or other characters that no token has")
    return f"Bearer {token}" if token and (parts.scheme == "https" or parts.hostname in _LOOPBACK) else ""


class Session(requests.Session):
    """It keeps its cookies, so one login serves every file. Threads may share it."""

    def __init__(self) -> None:
        super().__init__()
        self.headers.update({"User-Agent": f"l3proc/{VERSION}", "Accept-Encoding": "identity"})
        self.verify = ssl.get_default_verify_paths().cafile or True  # the system's may know a local authority
        self.auth = lambda request: request  # or requests would add passwords by its own rules

    @contextmanager
    def asking(
        self, address: str, authorization: str, headers: Mapping[str, str] | None = None, method: str = "GET"
    ) -> Iterator[requests.Response]:
        """The last answer, after any redirections, with its body still to be read. It is a 200 or a 304."""
        try:
            headers = {**(headers or {}), **({"Authorization": authorization} if authorization else {})}
            request = self.prepare_request(requests.Request(method, address, headers))
            request.url = _without_user(address)  # a signature holds only if its URL is not quoted again
            options = self.merge_environment_settings(request.url, {}, True, None, None)
            with closing(self.send(request, timeout=SILENCE_S, **options)) as answer:
                is_answered = answer.status_code == 200 or (
                    answer.status_code == 304 and "If-None-Match" in headers
                )
                if not is_answered or is_earthdata_login(answer.url):
                    raise self._refusal(answer, authorization.startswith("Bearer"))
                yield answer
        except requests.TooManyRedirects:
            raise Refused("the server redirects without end") from None
        except (requests.exceptions.SSLError, ValueError) as error:
            raise Refused(f"the address or its certificate is not valid ({type(error).__name__})") from None
        except (requests.RequestException, HTTPError) as error:
            raise Dropped(f"the connection failed or was cut ({type(error).__name__})") from None

    def password_for(self, address: str) -> str:
        """The `Authorization` for an address that the user gave: from the address, or else from ~/.netrc."""
        parts = urlsplit(address)
        if parts.username is not None:
            return _basic(unquote(parts.username), unquote(parts.password or ""))
        return self._netrc.get(parts.hostname or "") or self._netrc.get("default", "")

    def rebuild_auth(self, prepared_request: requests.PreparedRequest, response: requests.Response) -> None:
        """Called at each redirection. A token goes no further, and a password only to its own host."""
        location = quote(response.headers["Location"].encode("latin-1"), f"{AS_TYPED}#")
        address = prepared_request.url = _without_user(urljoin(response.url, location))
        before, now = urlsplit(response.url), urlsplit(address)
        password = str(prepared_request.headers.pop("Authorization", ""))
        is_signed = any(map(SIGNING.match, now.query.split("&")))
        is_leaving = is_earthdata_login(response.url) or self.should_strip_auth(response.url, address)
        if is_earthdata_login(address):
            password = self._earthdata_password(address)[0]
        elif not password.startswith("Basic") or is_leaving:
            is_exposed = (before.scheme, now.scheme) == ("https", "http")
            password = "" if is_signed or is_exposed else self._netrc.get(now.hostname or "", "")
        if password:
            prepared_request.headers["Authorization"] = password

    def _earthdata_password(self, address: str) -> tuple[str, str]:
        """The `Authorization` for the login page, and where it is from."""
        user, password = (os.environ.get(f"EARTHDATA_{part}") for part in ("USERNAME", "PASSWORD"))
        if user and password:
            return _basic(user, password), "EARTHDATA_USERNAME and EARTHDATA_PASSWORD"
        return self._netrc.get(urlsplit(address).hostname or "", ""), _netrc_path()

    @cached_property
    def _netrc(self) -> dict[str, str]:
        """Each host's `Authorization`."""
        try:
            hosts = netrc.netrc(os.path.expanduser(_netrc_path())).hosts  # noqa: PTH111 (there may be no home)
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, netrc.NetrcParseError) as error:  # whose text may quote a password
            log.warning("%s is not used, since it cannot be read (%s)", _netrc_path(), type(error).__name__)
            return {}
        return {host: _basic(user or account, password) for host, (user, account, password) in hosts.items()}

    def _refusal(self, answer: requests.Response, had_token: bool) -> Refused:
        status, is_login = answer.status_code, is_earthdata_login(answer.url)
        if status in (401, 403) and (page := _licence_page(answer)):
            return Refused(
                f"your Earthdata account has not accepted the licence of these data: do so at {page}"
            )
        if status not in (200, 401, 403):
            return refusal(status, f"the server answers {status}", answer.headers)
        password, origin = self._earthdata_password(answer.url) if is_login else ("", "")
        if password and status == 401:
            return Refused(f"Earthdata Login refuses the user name or the password in {origin}")
        if password:
            return Refused(
                f"Earthdata Login wants more than the password in {origin}: open the file's address in a "
                "browser once, log in, and approve the archive"
            )
        if had_token and (is_login or not answer.history):
            return Refused("the archive refuses EARTHDATA_TOKEN, which may have expired")
        if is_login:
            return Refused(
                "it needs an Earthdata login: set EARTHDATA_TOKEN, or EARTHDATA_USERNAME and "
                f"EARTHDATA_PASSWORD, or put `machine {LOGIN_HOST} login USER password PASSWORD` in {origin}"
            )
        if status == 403:
            return Refused("the server answers 403: it forbids this")
        was_given = "Authorization" in answer.request.headers
        return Refused(f"the server answers 401: {'it refuses the password' if was_given else NEEDS_LOGIN}")


def download(answer: requests.Response, target: Path) -> None:
    with target.open("wb") as file:
        file.writelines(answer.iter_content(1 << 20))  # urllib3 checks the length
    with target.open("rb") as file:
        start = file.read(1 << 16)
    if re.match(rb"(?i)(\xef\xbb\xbf)?\s*<[!?a-z]", start):
        raise Refused("the answer is a web page, not data" + f": {NEEDS_LOGIN}" * asks_for_password(start))


def asks_for_password(page: bytes) -> bool:
    return re.search(rb"""(?i)type\s*=\s*["']?password|<title>[^<]*(log|sign) ?in\b""", page) is not None


def _licence_page(answer: requests.Response) -> str:
    """Where Earthdata has a licence accepted. Of its query, only what names the archive is shown."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        page = answer.json()["resolution_url"]
        query = [part for part in urlsplit(page).query.split("&") if part.startswith("client_id=")]
        return one_line("?".join([str(Url(page.partition("?")[0])), *query]))
    return ""


def _netrc_path() -> str:
    return os.environ.get("NETRC") or "~/.netrc"


def _basic(user: str, password: str) -> str:
    return f"Basic {b64encode(os.fsencode(f'{user}:{password}')).decode()}"


def _without_user(address: str) -> str:
    return re.sub(r"^(\w+://)[^/?#]*@", r"\1", address)
