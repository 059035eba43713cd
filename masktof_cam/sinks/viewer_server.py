"""The web server behind the viewer: private, on one port, and under our own name."""

from __future__ import annotations

import contextlib
import getpass
import io
import ipaddress
import json
import socket
from typing import Any

from masktof_cam.errors import MaskTofError, import_extra, warn


def start_server(host: str, port: int, title: str) -> Any:
    viser = import_extra("viser", "viewer")

    class PrivateServer(viser.ViserServer):  # type: ignore[name-defined]
        def request_share_url(self, verbose: bool = True) -> None:
            """A browser can ask for a public tunnel even with the button hidden. Refuse."""

    # viser would quietly take another port, or wait for ever on an address that it cannot bind.
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server((str(address[0]), port), family=family).close()
    except (OSError, UnicodeError) as error:
        raise MaskTofError(
            f"Cannot serve the view on {host}:{port}: {error}. Pass another --port or --host."
        ) from error
    if not ipaddress.ip_address(address[0]).is_loopback:
        warn(
            f"The view has no login: anyone who can reach {host}:{port} can watch it "
            "and save frames."
        )
    with contextlib.redirect_stdout(io.StringIO()):  # its banner would repeat the address
        server = PrivateServer(host=host, port=port, label="masktof-cam", verbose=False)
    server.gui.configure_theme(
        control_layout="fixed", show_share_button=False, show_logo=False, dark_mode=True
    )
    # viser has no setting for the tab's title.
    script = viser._messages.RunJavascriptMessage(f"document.title = {json.dumps(title)};")
    server._websock_server.queue_message(script)
    return server


def directions(host: str, port: int) -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "USER"
    host = f"[{host}]" if ":" in host else host
    return (
        f"View: http://{host}:{port}\n"
        f"From another machine: ssh -L {port}:{host}:{port} {user}@{socket.gethostname()}"
    )


def stop_server(server: Any) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        server.stop()
