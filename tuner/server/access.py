"""Access control: on loopback, a request must be addressed to loopback; elsewhere it needs the token."""

import hashlib
import ipaddress
import re
import secrets
from dataclasses import dataclass
from typing import Self
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response

from trainables.errors import UserError

TOKEN_VARIABLE = "D2P2_TOKEN"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@dataclass(frozen=True)
class Access:
    loopback: bool
    token: str | None

    @classmethod
    def on(cls, host: str, token: str | None) -> Self:
        """Beyond loopback, a token is made up if none is given."""
        if token and not re.fullmatch(r"[\w.~+/=-]{16,}", token, re.ASCII):
            raise UserError(
                f"{TOKEN_VARIABLE} must be 16 or more letters, digits or any of ._~+/=- and nothing else. "
                "`openssl rand -hex 16` makes one."
            )
        loopback = is_loopback(host)
        return cls(loopback, token or (None if loopback else secrets.token_urlsafe(24)))

    def intercept(self, request: Request) -> Response | None:
        """A refusal or a redirect, or None if the request may go on to its route."""
        # A web page can point a name of its own at 127.0.0.1, but cannot change the Host that is sent.
        if self.loopback and not is_loopback(re.sub(r":\d+$", "", request.headers.get("host", ""))):
            return JSONResponse({"error": "This server answers only to localhost and 127.0.0.1."}, 403)
        if self.token is None:
            return None
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        if self._is_token(request.query_params.get("token", "")):
            return None if request.url.path.startswith("/api/") else self._redirect_with_cookie(request)
        if self._is_token(request.cookies.get(self._cookie, "")):
            return None
        if scheme.lower() == "bearer" and self._is_token(bearer):
            return None
        advice = "Open the address that `d2p2 serve` printed, or send `Authorization: Bearer TOKEN`."
        message = f"This server needs its token. {advice}"
        return JSONResponse({"error": message}, 401, {"WWW-Authenticate": "Bearer"})

    @property
    def _cookie(self) -> str:
        """Servers on one machine share their cookies, so each token has a name of its own."""
        return f"d2p2-{hashlib.sha256(str(self.token).encode()).hexdigest()[:6]}"

    def _is_token(self, offered: str) -> bool:
        return secrets.compare_digest(offered.encode(errors="replace"), str(self.token).encode())

    def _redirect_with_cookie(self, request: Request) -> Response:
        """Moves the token to a cookie, out of the address bar and of any link copied from it."""
        rest = urlencode([pair for pair in request.query_params.multi_items() if pair[0] != "token"])
        page = f"view?{rest}" if request.url.path == "/view" else "./"
        response = RedirectResponse(page, 303)
        secure = request.url.scheme == "https"
        response.set_cookie(self._cookie, str(self.token), httponly=True, secure=secure)
        return response
